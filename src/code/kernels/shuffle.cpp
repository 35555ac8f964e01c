#include "code/kernels/shuffle.h"

#ifdef __x86_64__
#include <immintrin.h>
#endif

#include <algorithm>
#include <cstdlib>

#include "code/algebra/field.h"

namespace nmraid::shuffle {

Table table(uint8_t factor) {
  Table products{};
  for (uint8_t half = 0; half < 16; ++half) {
    products.low[half] = field::multiply(factor, half);
    products.high[half] = field::multiply(factor, static_cast<uint8_t>(half << 4));
  }
  return products;
}

#ifdef __x86_64__

#define NMRAID_AVX2 gnu::target("avx2")

namespace {

constexpr size_t kVector = 32;
// Two vectors for each of this many rows fit in the registers.
constexpr unsigned kMaxRowsAtOnce = 4;

uint8_t times(uint8_t byte, const Table& factor) {
  return factor.low[byte & 15] ^ factor.high[byte >> 4];
}

// Of the bytes of a vector, or the two parts of a table.
struct Halves {
  __m256i low;
  __m256i high;
};

[[NMRAID_AVX2, gnu::always_inline]] inline __m256i load(const uint8_t* at) {
  return _mm256_loadu_si256(reinterpret_cast<const __m256i*>(at));
}

[[NMRAID_AVX2, gnu::always_inline]] inline void store(uint8_t* at, __m256i bytes) {
  _mm256_storeu_si256(reinterpret_cast<__m256i*>(at), bytes);
}

[[NMRAID_AVX2, gnu::always_inline]] inline Halves halves_of(__m256i bytes) {
  const __m256i mask = _mm256_set1_epi8(15);
  return {bytes & mask, _mm256_srli_epi64(bytes, 4) & mask};
}

[[NMRAID_AVX2, gnu::always_inline]] inline Halves halves_of(const Table& factor) {
  return {
      _mm256_broadcastsi128_si256(_mm_loadu_si128(reinterpret_cast<const __m128i*>(&factor.low))),
      _mm256_broadcastsi128_si256(_mm_loadu_si128(reinterpret_cast<const __m128i*>(&factor.high)))};
}

[[NMRAID_AVX2, gnu::always_inline]] inline __m256i times(const Halves& bytes,
                                                         const Halves& factor) {
  return _mm256_shuffle_epi8(factor.low, bytes.low) ^ _mm256_shuffle_epi8(factor.high, bytes.high);
}

template <unsigned kRows>
[[NMRAID_AVX2]] void apply_rows(Factors factors, const uint8_t* const* inputs,
                                uint8_t* const* outputs, size_t length) {
  size_t at = 0;
  for (; length - at >= 2 * kVector; at += 2 * kVector) {
    __m256i sums[kRows][2] = {};
    for (unsigned c = 0; c < factors.columns; ++c) {
      const Halves first = halves_of(load(inputs[c] + at));
      const Halves second = halves_of(load(inputs[c] + at + kVector));
#pragma GCC unroll 4
      for (unsigned r = 0; r < kRows; ++r) {
        const Halves factor = halves_of(factors.cells[size_t{c} * factors.rows + r]);
        sums[r][0] ^= times(first, factor);
        sums[r][1] ^= times(second, factor);
      }
    }
#pragma GCC unroll 4
    for (unsigned r = 0; r < kRows; ++r) {
      uint8_t* const output = outputs[r] + at;
      store(output, sums[r][0]);
      store(output + kVector, sums[r][1]);
    }
  }
  for (; at < length; ++at) {
    for (unsigned r = 0; r < kRows; ++r) {
      uint8_t sum = 0;
      for (unsigned c = 0; c < factors.columns; ++c) {
        sum ^= times(inputs[c][at], factors.cells[size_t{c} * factors.rows + r]);
      }
      outputs[r][at] = sum;
    }
  }
}

// All outputs are loaded before any is stored, for the reason that gfni.cpp gives.
template <unsigned kRows, bool kFirstIsOne>
[[NMRAID_AVX2]] void add_rows(const Table* column, const uint8_t* input, uint8_t* const* rows,
                              size_t length) {
  Halves factors[kRows];
  uint8_t* outputs[kRows];
#pragma GCC unroll 4
  for (unsigned r = 0; r < kRows; ++r) {
    factors[r] = halves_of(column[r]);
    outputs[r] = rows[r];
  }
  size_t at = 0;
#pragma GCC unroll 2
  for (; length - at >= kVector; at += kVector) {
    const __m256i whole = load(input + at);
    const Halves bytes = halves_of(whole);
    __m256i sums[kRows];
#pragma GCC unroll 4
    for (unsigned r = 0; r < kRows; ++r) {
      sums[r] = load(outputs[r] + at) ^ (kFirstIsOne && r == 0 ? whole : times(bytes, factors[r]));
    }
#pragma GCC unroll 4
    for (unsigned r = 0; r < kRows; ++r) store(outputs[r] + at, sums[r]);
  }
  for (; at < length; ++at) {
    for (unsigned r = 0; r < kRows; ++r) rows[r][at] ^= times(input[at], column[r]);
  }
}

using AddRows = void (*)(const Table*, const uint8_t*, uint8_t* const*, size_t);

template <bool kFirstIsOne>
constexpr std::array<AddRows, kMaxRowsAtOnce> kAddByRows = {
    add_rows<1, kFirstIsOne>, add_rows<2, kFirstIsOne>, add_rows<3, kFirstIsOne>,
    add_rows<4, kFirstIsOne>};

}  // namespace

bool usable() {
  __builtin_cpu_init();
  return __builtin_cpu_supports("avx2");
}

bool outclassed() {
  __builtin_cpu_init();
  return __builtin_cpu_supports("avx512bw") || __builtin_cpu_supports("gfni");
}

void apply(Factors factors, unsigned first_row, const uint8_t* const* inputs,
           uint8_t* const* outputs, size_t length) {
  static constexpr std::array kByRows = {apply_rows<1>, apply_rows<2>, apply_rows<3>,
                                         apply_rows<4>};
  for (unsigned first = first_row; first < factors.rows; first += kMaxRowsAtOnce) {
    const unsigned count = std::min(kMaxRowsAtOnce, factors.rows - first);
    kByRows[count - 1]({factors.cells + first, factors.rows, factors.columns}, inputs,
                       outputs + first, length);
  }
}

void add(Factors factors, const uint8_t* input, uint8_t* const* outputs, size_t length) {
  for (unsigned first = 0; first < factors.rows; first += kMaxRowsAtOnce) {
    const unsigned count = std::min(kMaxRowsAtOnce, factors.rows - first);
    const auto& by_rows = factors.cells[first].low[1] == 1 ? kAddByRows<true> : kAddByRows<false>;
    by_rows[count - 1](factors.cells + first, input, outputs + first, length);
  }
}

#else

bool usable() {
  return false;
}

bool outclassed() {
  return true;
}

void apply(Factors, unsigned, const uint8_t* const*, uint8_t* const*, size_t) {
  std::abort();
}

void add(Factors, const uint8_t*, uint8_t* const*, size_t) {
  std::abort();
}

#endif

}  // namespace nmraid::shuffle
