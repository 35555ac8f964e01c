#pragma once

#include <optional>
#include <span>
#include <vector>

#include "code/kernels/xor_schedule.h"
#include "nmraid/matrix.h"
#include "nmraid/pseudo_inverse.h"
#include "nmraid/shape.h"

namespace nmraid {

// The algebra of the xor code. A strip is a polynomial whose coefficients are its elements, and
// parity s is the sum of x^(s * d) * strip d, modulo 1 + x + ... + x^(p - 1).
class XorArray {
 public:
  explicit XorArray(const Shape& shape);

  unsigned prime() const { return prime_; }
  unsigned depth() const { return prime_ - 1; }
  unsigned elements() const { return (data_ + parity_) * depth(); }

  // The diagonal of parity `slope` on which a data element lies. Diagonal depth() is not stored,
  // but added to all the others.
  unsigned diagonal(unsigned slope, unsigned data_element) const {
    return (data_element % depth() + slope * (data_element / depth())) % prime_;
  }

  // One row for each parity element.
  Matrix checks() const;

  // Steps that compute the `lost` strips, ascending and no more than there are parities, from the
  // others. Losing the parity strips is encoding.
  std::vector<XorStep> solve_strips(std::span<const unsigned> lost) const;

 private:
  unsigned data_;
  unsigned parity_;
  unsigned prime_;
};

// Moves a strip that lies midway between two others, modulo the prime, to the end, which spares a
// division.
std::vector<unsigned> middle_last(std::span<const unsigned> lost, unsigned prime);

// The same formulas as steps. All their factors are 1.
std::vector<XorStep> to_steps(std::span<const Formula> formulas);

}  // namespace nmraid
