#pragma once

#include <cstddef>
#include <cstdint>
#include <random>
#include <vector>

#include "nmraid/code.h"
#include "nmraid/matrix.h"

// Plain scalar arithmetic and the codes' definitions, sharing nothing with the library or ISA-L.
namespace nmraid::reference {

using Bytes = std::vector<uint8_t>;
using Buffers = std::vector<Bytes>;

uint8_t multiply(uint8_t a, uint8_t b);
Buffers multiply(const Matrix& factors, const Buffers& inputs);

// Column e gives element e from the message: the data, and for rw then the slack.
Matrix generator(const Shape& shape);

// For each column, whether it lies in the span of the known columns.
ElementSet determined(const Matrix& generator, const ElementSet& known);

// Prints its seed, which NMRAID_SEED overrides.
class Random {
 public:
  Random();

  unsigned below(size_t limit) { return static_cast<unsigned>(engine_() % limit); }
  uint8_t nonzero() { return static_cast<uint8_t>(1 + below(255)); }
  Bytes bytes(size_t length);
  Buffers buffers(size_t count, size_t length);
  Matrix matrix(unsigned rows, unsigned columns, unsigned limit = 256);
  // `count` distinct numbers below `limit`, in any order.
  std::vector<unsigned> choose(unsigned count, unsigned limit);
  // All elements of a row.
  Buffers word(const Matrix& generator, size_t length);

 private:
  std::mt19937 engine_;
};

std::vector<uint8_t*> pointers(Buffers& buffers);

}  // namespace nmraid::reference
