#pragma once

#include <isa-l/erasure_code.h>

#include <cstdint>
#include <span>

// Arithmetic on single factors and on rows of them, in GF(2^8) with the polynomial 0x11D. Adding
// is XOR. Bulk data goes through kernels.h.
namespace nmraid::field {

inline constexpr unsigned kSize = 256;

inline uint8_t multiply(uint8_t a, uint8_t b) {
  return gf_mul(a, b);
}

inline uint8_t inverse(uint8_t a) {
  return gf_inv(a);
}

inline uint8_t divide(uint8_t a, uint8_t b) {
  return multiply(a, inverse(b));
}

void scale(std::span<uint8_t> row, uint8_t factor);
// target += factor * source.
void add_scaled(std::span<uint8_t> target, std::span<const uint8_t> source, uint8_t factor);
// How many factors are not 0.
unsigned weight(std::span<const uint8_t> row);
// The product of (x - root) over the roots other than x.
uint8_t product_of_differences(uint8_t x, std::span<const uint8_t> roots);

}  // namespace nmraid::field
