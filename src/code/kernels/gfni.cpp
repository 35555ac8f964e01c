#include "code/kernels/gfni.h"

#ifdef __x86_64__
#include <immintrin.h>
#endif

#include <algorithm>
#include <array>
#include <cstdlib>

#include "code/algebra/field.h"

namespace nmraid::gfni {

uint64_t bit_matrix(uint8_t factor) {
  static const auto matrices = [] {
    std::array<uint64_t, field::kSize> all{};
    for (unsigned f = 0; f < field::kSize; ++f) {
      for (unsigned in = 0; in < 8; ++in) {
        const uint64_t image =
            field::multiply(static_cast<uint8_t>(f), static_cast<uint8_t>(1U << in));
        // Byte 7 - out selects the input bits that make output bit `out`.
        for (unsigned out = 0; out < 8; ++out) all[f] |= (image >> out & 1) << (8 * (7 - out) + in);
      }
    }
    return all;
  }();
  return matrices[factor];
}

#ifdef __x86_64__

#define NMRAID_GFNI gnu::target("gfni,avx512f,avx512bw")

namespace {

constexpr size_t kVector = 64;
constexpr __mmask64 kWholeVector = ~__mmask64{0};
// Two vectors for each of this many rows fit in the registers.
constexpr unsigned kMaxRowsAtOnce = 8;

__mmask64 first_bytes(size_t count) {
  return count >= kVector ? kWholeVector : (__mmask64{1} << count) - 1;
}

[[NMRAID_GFNI, gnu::always_inline]] inline __m512i times(__m512i bytes, uint64_t factor) {
  return _mm512_gf2p8affine_epi64_epi8(bytes, _mm512_set1_epi64(static_cast<int64_t>(factor)), 0);
}

// GCC keeps a mask even when it selects every byte, and that costs time.
[[NMRAID_GFNI, gnu::always_inline]] inline __m512i load(const uint8_t* at, __mmask64 mask) {
  return mask == kWholeVector ? _mm512_loadu_si512(at) : _mm512_maskz_loadu_epi8(mask, at);
}

[[NMRAID_GFNI, gnu::always_inline]] inline void store(uint8_t* at, __mmask64 mask, __m512i bytes) {
  if (mask == kWholeVector) return _mm512_storeu_si512(at, bytes);
  _mm512_mask_storeu_epi8(at, mask, bytes);
}

// kLanes vectors at offset `at`, of kRows outputs.
template <unsigned kRows, unsigned kLanes>
[[NMRAID_GFNI, gnu::always_inline]] inline void apply_vectors(Factors factors,
                                                              const uint8_t* const* inputs,
                                                              uint8_t* const* outputs, size_t at,
                                                              __mmask64 mask) {
  __m512i sums[kLanes][kRows] = {};
  for (unsigned c = 0; c < factors.columns; ++c) {
    const uint64_t* column = factors.cells + size_t{c} * factors.rows;
#pragma GCC unroll 2
    for (unsigned lane = 0; lane < kLanes; ++lane) {
      const __m512i bytes = load(inputs[c] + at + lane * kVector, mask);
#pragma GCC unroll 8
      for (unsigned r = 0; r < kRows; ++r) sums[lane][r] ^= times(bytes, column[r]);
    }
  }
#pragma GCC unroll 8
  for (unsigned r = 0; r < kRows; ++r) {
    uint8_t* output = outputs[r] + at;
#pragma GCC unroll 2
    for (unsigned lane = 0; lane < kLanes; ++lane) {
      store(output + lane * kVector, mask, sums[lane][r]);
    }
  }
}

template <unsigned kRows>
[[NMRAID_GFNI]] void apply_rows(Factors factors, const uint8_t* const* inputs,
                                uint8_t* const* outputs, size_t length) {
  size_t at = 0;
  for (; length - at >= 2 * kVector; at += 2 * kVector) {
    apply_vectors<kRows, 2>(factors, inputs, outputs, at, kWholeVector);
  }
  for (; at < length; at += kVector) {
    apply_vectors<kRows, 1>(factors, inputs, outputs, at, first_bytes(length - at));
  }
}

// Blocks lie multiples of 4 KiB apart, and a load waits for an earlier store to the same offset in
// another block. So all outputs are loaded before any is stored.
template <unsigned kRows>
[[NMRAID_GFNI, gnu::always_inline]] inline void add_vector(
    const __m512i* factors, const uint8_t* input, const std::array<uint8_t*, kRows>& outputs,
    size_t at, __mmask64 mask) {
  __m512i bytes = load(input + at, mask);
  // Keeps them in a register; GCC would load them again for each row.
  asm("" : "+v"(bytes));
  __m512i sums[kRows];
#pragma GCC unroll 8
  for (unsigned r = 0; r < kRows; ++r) {
    sums[r] = load(outputs[r] + at, mask) ^ _mm512_gf2p8affine_epi64_epi8(bytes, factors[r], 0);
  }
#pragma GCC unroll 8
  for (unsigned r = 0; r < kRows; ++r) store(outputs[r] + at, mask, sums[r]);
}

template <unsigned kRows>
[[NMRAID_GFNI]] void add_rows(const uint64_t* column, const uint8_t* input, uint8_t* const* rows,
                              size_t length, unsigned /*count*/) {
  // Copies, which the compiler can keep in registers across the stores.
  __m512i factors[kRows];
  std::array<uint8_t*, kRows> outputs{};
#pragma GCC unroll 8
  for (unsigned r = 0; r < kRows; ++r) {
    factors[r] = _mm512_set1_epi64(static_cast<int64_t>(column[r]));
    outputs[r] = rows[r];
  }
  constexpr size_t kRun = 4 * kVector;
  const size_t in_runs = length - length % kRun;
  for (size_t at = 0; at < in_runs; at += kRun) {
#pragma GCC unroll 4
    for (size_t offset = 0; offset < kRun; offset += kVector) {
      add_vector<kRows>(factors, input, outputs, at + offset, kWholeVector);
    }
  }
  for (size_t at = in_runs; at < length; at += kVector) {
    add_vector<kRows>(factors, input, outputs, at, first_bytes(length - at));
  }
}

constexpr std::array kAddByRows = {add_rows<1>, add_rows<2>, add_rows<3>, add_rows<4>,
                                   add_rows<5>, add_rows<6>, add_rows<7>, add_rows<8>};

void add_any_rows(const uint64_t* column, const uint8_t* input, uint8_t* const* outputs,
                  size_t length, unsigned rows) {
  for (unsigned first = 0; first < rows; first += kMaxRowsAtOnce) {
    const unsigned count = std::min(kMaxRowsAtOnce, rows - first);
    kAddByRows[count - 1](column + first, input, outputs + first, length, count);
  }
}

}  // namespace

bool usable() {
#if defined(__clang__) && __clang_major__ < 20
  // These may encode a wrong displacement for a broadcast factor, which gives wrong products.
  return false;
#else
  __builtin_cpu_init();
  return __builtin_cpu_supports("gfni") && __builtin_cpu_supports("avx512bw");
#endif
}

void apply(Factors factors, const uint8_t* const* inputs, uint8_t* const* outputs, size_t length) {
  static constexpr std::array kByRows = {apply_rows<1>, apply_rows<2>, apply_rows<3>,
                                         apply_rows<4>, apply_rows<5>, apply_rows<6>,
                                         apply_rows<7>, apply_rows<8>};
  for (unsigned first = 0; first < factors.rows; first += kMaxRowsAtOnce) {
    const unsigned count = std::min(kMaxRowsAtOnce, factors.rows - first);
    kByRows[count - 1]({factors.cells + first, factors.rows, factors.columns}, inputs,
                       outputs + first, length);
  }
}

AddColumn column_adder(unsigned rows) {
  return rows >= 1 && rows <= kMaxRowsAtOnce ? kAddByRows[rows - 1] : add_any_rows;
}

#else

bool usable() {
  return false;
}

void apply(Factors, const uint8_t* const*, uint8_t* const*, size_t) {
  std::abort();
}

AddColumn column_adder(unsigned) {
  std::abort();
}

#endif

}  // namespace nmraid::gfni
