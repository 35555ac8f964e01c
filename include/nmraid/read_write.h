#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <span>
#include <vector>

#include "nmraid/matrix.h"

namespace nmraid {

// A perfect (k, r, w, n) Read-Write code, after Mense and Schindelhauer: k data symbols are stored
// as n code symbols, read from any r, and replaced by writing any w. r + w = k + n, and n <= 255.
//
// A symbol is a string of bytes, and those in one call have one length. Arguments that break a
// stated rule throw std::invalid_argument. Immutable, so threads may share it.
class ReadWriteCode {
 public:
  struct Parameters {
    unsigned k = 0;
    unsigned r = 0;
    unsigned w = 0;
    unsigned n = 0;
  };
  using Symbol = std::vector<uint8_t>;
  using Symbols = std::vector<Symbol>;
  // Code symbols by position, from 0.
  using Placed = std::map<unsigned, Symbol>;

  // With the generator read_write_vandermonde(n, r), as the rw volume code has.
  explicit ReadWriteCode(Parameters parameters);
  // With another n x r generator, whose first k columns are for the data. Any r of its rows must be
  // independent, and any r - k rows of its last r - k columns; a call that finds otherwise throws.
  ReadWriteCode(Parameters parameters, Matrix generator);

  const Parameters& parameters() const { return parameters_; }
  unsigned slack() const { return parameters_.r - parameters_.k; }

  // All n symbols, from k of data and r - k of slack. When the slack is uniformly random, any
  // r - k code symbols say nothing about the data.
  Placed encode(const Symbols& data, const Symbols& slack) const;

  // The data, from r or more symbols. It trusts the first r.
  Symbols read(const Placed& stored) const;

  // New symbols for w distinct positions, from r or more old ones. With them the word holds `data`,
  // and the other positions stay valid as they are.
  Placed write(const Placed& stored, const Symbols& data, std::span<const unsigned> writable) const;

  // What to XOR into w distinct positions when the data changes by `delta`. It reads nothing.
  Placed differential_write(const Symbols& delta, std::span<const unsigned> writable) const;

  // All n symbols, from p >= r of them, with up to (p - r) / 2 wrong bytes in each byte column.
  // Nothing, when it sees more; but more can also pass unseen, for another word. With a generator
  // of the caller's own, errors are only detected.
  std::optional<Placed> repair(const Placed& stored) const;

  // The Chameleon switch. From r or more symbols of this code, makes next.w symbols with which the
  // word holds `data` under `next`. The other positions of `next` stay valid as they are, so they
  // must exist in this code.
  Placed switch_to(const ReadWriteCode& next, const Placed& stored, const Symbols& data,
                   std::span<const unsigned> writable) const;

 private:
  // The positions that are not writable.
  std::vector<unsigned> untouched(std::span<const unsigned> writable) const;
  // The data and then the slack.
  Symbols decode(const Placed& stored) const;
  // The writable symbols of the word that holds `data`, and `kept` at the untouched positions.
  Placed complete(const Symbols& data, const Symbols& kept,
                  std::span<const unsigned> writable) const;

  Parameters parameters_;
  Matrix generator_;
};

}  // namespace nmraid
