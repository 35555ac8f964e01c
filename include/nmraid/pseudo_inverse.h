#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <vector>

#include "nmraid/matrix.h"

namespace nmraid {

// target = the sum of factor * element over the terms. With no terms, the target is zero.
struct Formula {
  struct Term {
    unsigned element = 0;
    uint8_t factor = 0;
    bool operator==(const Term&) const = default;
  };

  unsigned target = 0;
  // By ascending element.
  std::vector<Term> terms;
};

// How several lost elements are computed (Hafner, section 8).
enum class Reconstruction : uint8_t {
  // Each wanted element from surviving elements alone.
  direct,
  // Lost elements, wanted or not, the cheapest first, each free to use those before it.
  recursive,
  // Only wanted elements, the cheapest first, each free to use those before it.
  hybrid,
};

// Hafner's column-incremental pseudo-inverse, for any linear code over GF(2^8). Tell it of lost
// elements one at a time. At each moment it has a formula for every lost element that the others
// determine. Element numbers out of range throw std::out_of_range.
class PseudoInverse {
 public:
  // Column e of `generator` gives element e as a combination of the message symbols.
  explicit PseudoInverse(const Matrix& generator);
  // For the code whose words w satisfy checks * w = 0. Sparse checks give short formulas.
  static PseudoInverse from_checks(const Matrix& checks);

  unsigned elements() const { return static_cast<unsigned>(lost_.size()); }
  bool is_lost(unsigned element) const { return lost_.at(element); }

  // Section 6.1. Losing a lost element changes nothing.
  void lose(unsigned element);
  // Section 6.4: the element is readable again. Restoring a readable element changes nothing.
  void restore(unsigned element);
  // Section 6.2: adds null space vectors to the formulas, while that shortens them.
  void shorten();

  // The element in terms of readable ones. Nothing means that no formula exists.
  std::optional<Formula> formula(unsigned element) const;
  // Whether the element could be computed from the other readable ones.
  bool is_redundant(unsigned element) const;
  // Rows that span all checks among the readable elements: the null space.
  Matrix checks() const;

  // Formulas to apply in order, for those wanted elements that are lost and recoverable.
  std::vector<Formula> reconstruct(std::span<const unsigned> wanted, Reconstruction how) const;

 private:
  // Factors under which the elements sum to zero, and how many of them are not 0.
  struct Relation {
    std::vector<uint8_t> factors;
    unsigned weight = 0;

    void add(const Relation& other, uint8_t factor);
    void shorten_with(const Relation& check);
  };

  PseudoInverse() = default;
  void make_pivot(unsigned element, Relation relation);
  bool is_solved(unsigned element) const;
  std::vector<Formula> cheapest_first(std::vector<unsigned> pending);
  void adopt_original_checks(unsigned restored);

  std::vector<bool> lost_;
  // Relations that touch no lost element.
  std::vector<Relation> null_space_;
  // By element; empty, or a relation with factor 1 there. No other relation touches that element.
  std::vector<Relation> pivots_;
  std::vector<unsigned> pivoted_;
  // Lost elements without a pivot. A relation that touches one is no formula.
  std::vector<unsigned> undetermined_;
  // The checks as given, which elimination makes denser, each as a sum that is zero.
  std::vector<std::vector<Formula::Term>> original_checks_;
};

}  // namespace nmraid
