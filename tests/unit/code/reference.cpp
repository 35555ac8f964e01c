#include "unit/code/reference.h"

#include <algorithm>
#include <array>
#include <numeric>

#include "unit/seed.h"

namespace nmraid::reference {
namespace {

using Table = std::array<std::array<uint8_t, 256>, 256>;

Table shift_and_add() {
  Table table{};
  for (unsigned a = 0; a < 256; ++a) {
    for (unsigned b = 0; b < 256; ++b) {
      for (unsigned bit = 0, shifted = a; bit < 8; ++bit) {
        if (b >> bit & 1) table[a][b] ^= static_cast<uint8_t>(shifted);
        shifted = (shifted << 1) ^ (shifted & 0x80 ? 0x11D : 0);
      }
    }
  }
  return table;
}

const Table& products() {
  static const Table table = shift_and_add();
  return table;
}

uint8_t divide(unsigned a, unsigned b) {
  const auto& multiples = products()[b];
  return static_cast<uint8_t>(std::ranges::find(multiples, a) - multiples.begin());
}

void add_multiple(Bytes& target, const Bytes& source, uint8_t factor) {
  if (factor == 0) return;
  const auto& multiples = products()[factor];
  for (size_t i = 0; i < target.size(); ++i) target[i] ^= multiples[source[i]];
}

uint8_t rs_factor(unsigned j, unsigned i) {
  uint8_t above = 1;
  uint8_t below = 1;
  for (unsigned t = 0; t < 127; ++t) {
    if (t == i) continue;
    above = products()[above][(127 + j) ^ t];
    below = products()[below][i ^ t];
  }
  return divide(above, below);
}

uint8_t cauchy_factor(unsigned data, unsigned j, unsigned i) {
  return divide(products()[i ^ data][data + j], products()[i ^ (data + j)][data]);
}

unsigned xor_prime(unsigned data) {
  for (unsigned p = std::max(data, 3U);; ++p) {
    unsigned divisor = 2;
    while (p % divisor != 0) ++divisor;
    if (divisor == p) return p;
  }
}

Matrix xor_generator(const Shape& shape) {
  const unsigned p = xor_prime(shape.data);
  Matrix result(shape.data * (p - 1), shape.width() * (p - 1));
  for (unsigned e = 0; e < result.rows(); ++e) result(e, e) = 1;
  for (unsigned s = 0; s < shape.parity; ++s) {
    for (unsigned e = 0; e < p - 1; ++e) {
      for (unsigned d = 0; d < shape.data; ++d) {
        for (unsigned diagonal : {e, p - 1}) {
          const unsigned i = (diagonal + s * (p - d)) % p;
          if (i != p - 1) result(d * (p - 1) + i, (shape.data + s) * (p - 1) + e) ^= 1;
        }
      }
    }
  }
  return result;
}

Matrix rw_generator(const Shape& shape) {
  Matrix result(shape.data + shape.slack, shape.width() + shape.data);
  for (unsigned strip = 0; strip < shape.width(); ++strip) {
    for (unsigned j = 0; j < result.rows(); ++j) {
      result(j, strip) = products()[j == 0 ? 1 : result(j - 1, strip)][strip + 1];
    }
  }
  for (unsigned j = 0; j < shape.data; ++j) result(j, shape.width() + j) = 1;
  return result;
}

}  // namespace

uint8_t multiply(uint8_t a, uint8_t b) {
  return products()[a][b];
}

Buffers multiply(const Matrix& factors, const Buffers& inputs) {
  Buffers outputs(factors.rows(), Bytes(inputs.at(0).size()));
  for (unsigned r = 0; r < factors.rows(); ++r) {
    for (unsigned c = 0; c < factors.columns(); ++c) {
      add_multiple(outputs[r], inputs[c], factors(r, c));
    }
  }
  return outputs;
}

Matrix generator(const Shape& shape) {
  if (shape.kind == CodeKind::xor_array) return xor_generator(shape);
  if (shape.kind == CodeKind::rw) return rw_generator(shape);
  Matrix result(shape.data, shape.width());
  for (unsigned i = 0; i < shape.data; ++i) {
    result(i, i) = 1;
    for (unsigned j = 0; j < shape.parity; ++j) {
      result(i, shape.data + j) =
          shape.kind == CodeKind::rs ? rs_factor(j, i) : cauchy_factor(shape.data, j, i);
    }
  }
  return result;
}

ElementSet determined(const Matrix& generator, const ElementSet& known) {
  std::vector<std::pair<size_t, Bytes>> basis;
  // Whether the column raises the rank of the basis.
  const auto independent = [&](unsigned column, bool keep) {
    Bytes rest(generator.rows());
    for (unsigned r = 0; r < generator.rows(); ++r) rest[r] = generator(r, column);
    for (const auto& [lead, vector] : basis) {
      if (rest[lead] != 0) add_multiple(rest, vector, divide(rest[lead], vector[lead]));
    }
    const auto lead = std::ranges::find_if(rest, [](uint8_t cell) { return cell != 0; });
    if (lead == rest.end()) return false;
    if (keep) basis.emplace_back(lead - rest.begin(), rest);
    return true;
  };
  for (unsigned e = 0; e < known.size(); ++e) {
    if (known[e]) independent(e, true);
  }
  ElementSet result(known.size());
  for (unsigned e = 0; e < known.size(); ++e) result[e] = known[e] || !independent(e, false);
  return result;
}

Random::Random() {
  static const uint64_t seed = test_seed();
  engine_.seed(seed);
}

Bytes Random::bytes(size_t length) {
  Bytes result(length);
  for (uint8_t& byte : result) byte = static_cast<uint8_t>(engine_());
  return result;
}

Buffers Random::buffers(size_t count, size_t length) {
  Buffers result(count);
  for (Bytes& buffer : result) buffer = bytes(length);
  return result;
}

Matrix Random::matrix(unsigned rows, unsigned columns, unsigned limit) {
  Bytes cells(size_t{rows} * columns);
  for (uint8_t& cell : cells) cell = static_cast<uint8_t>(below(limit));
  return {rows, columns, cells};
}

std::vector<unsigned> Random::choose(unsigned count, unsigned limit) {
  std::vector<unsigned> numbers(limit);
  std::iota(numbers.begin(), numbers.end(), 0U);
  std::ranges::shuffle(numbers, engine_);
  numbers.resize(count);
  return numbers;
}

Buffers Random::word(const Matrix& generator, size_t length) {
  return multiply(generator.transposed(), buffers(generator.rows(), length));
}

std::vector<uint8_t*> pointers(Buffers& buffers) {
  std::vector<uint8_t*> result;
  for (Bytes& buffer : buffers) result.push_back(buffer.data());
  return result;
}

}  // namespace nmraid::reference
