#include "code/xor_sweep.h"

#include <algorithm>
#include <cstdint>

#include "code/kernels.h"
#include "code/vector_group.h"
#include "code/xor_array.h"

namespace nmraid {

#ifdef __x86_64__
namespace {

// Works on one slice of every element at a time. It goes through the rows, of which row i is
// element i of each strip. A row is summed in registers, and its elements are added to the sums of
// their diagonals on the stack. The loops are unrolled, which makes those addresses constants.
template <unsigned kPrime, unsigned kParities, unsigned kLanes>
class Sweeper {
  using Slice = VectorGroup<Bytes64, kLanes>;
  static constexpr unsigned kDepth = kPrime - 1;
  // The place of the element, and of the diagonal, that is not stored.
  static constexpr unsigned kUnstored = kPrime - 1;

 public:
  static constexpr size_t kSliceBytes = Slice::kBytes;
  // Slices of the p coefficients of a polynomial; see XorArray.
  using Coefficients = uint8_t[kPrime][kSliceBytes];

  struct alignas(64) Scratch {
    // For each parity. In decoding they include it, and so are the syndromes.
    Coefficients sums[kParities];
    // What each parity's unstored diagonal has added to all its syndromes.
    uint8_t adjusters[kParities][kSliceBytes];
    Coefficients quotient;
  };

  Sweeper(const XorSweep::Strips& strips, Row row, size_t at, Scratch& scratch)
      : strips_(strips), row_(row), at_(at), scratch_(scratch) {}

  [[gnu::always_inline]] void encode() const {
    const unsigned present = (1U << strips_.data) - 1;
    start_diagonals();
#pragma GCC unroll 7
    for (unsigned i = 1; i < kDepth; ++i) {
      Slice sum;
      add_row(i, present, sum);
      sum.store(parity(0, i));
    }
#pragma GCC unroll 2
    for (unsigned slope = 1; slope < kParities; ++slope) {
      Slice adjuster;
      adjuster.add(scratch_.sums[slope][kUnstored]);
#pragma GCC unroll 7
      for (unsigned i = 0; i < kDepth; ++i) {
        adjuster.store_sum(parity(slope, i), scratch_.sums[slope][i]);
      }
    }
  }

  [[gnu::always_inline]] void decode() const {
    find_syndromes();
    if constexpr (kParities == 3) solve_third_strip();
    zigzag();
  }

 private:
  // These take and give numbers below the prime.
  static unsigned plus(unsigned a, unsigned b) { return a + b < kPrime ? a + b : a + b - kPrime; }
  static unsigned minus(unsigned a, unsigned b) { return a >= b ? a - b : a + kPrime - b; }

  uint8_t* element(unsigned strip, unsigned i) const { return row_[strip * kDepth + i] + at_; }
  uint8_t* parity(unsigned slope, unsigned i) const { return element(strips_.data + slope, i); }
  uint8_t* diagonal_sum(unsigned slope, unsigned strip, unsigned i) const {
    return scratch_.sums[slope][(i + slope * strip) % kPrime];
  }

  // Row 0 meets every diagonal once, so it can set their sums, which saves clearing them.
  [[gnu::always_inline]] void start_diagonals() const {
    Slice sum;
#pragma GCC unroll 7
    for (unsigned strip = 0; strip < kPrime; ++strip) {
      Slice slice;
      if (strip < strips_.data) slice.add(element(strip, 0));
      sum.add(slice);
#pragma GCC unroll 2
      for (unsigned slope = 1; slope < kParities; ++slope) {
        slice.store(diagonal_sum(slope, strip, 0));
      }
    }
    sum.store(parity(0, 0));
  }

  // `present` has a bit for each data strip that is to be read.
  [[gnu::always_inline]] void add_row(unsigned i, unsigned present, Slice& sum) const {
#pragma GCC unroll 7
    for (unsigned strip = 0; strip < kPrime; ++strip) {
      if ((present >> strip & 1) == 0) continue;
      Slice slice;
      slice.add(element(strip, i));
      sum.add(slice);
#pragma GCC unroll 2
      for (unsigned slope = 1; slope < kParities; ++slope) {
        slice.store_sum(diagonal_sum(slope, strip, i), diagonal_sum(slope, strip, i));
      }
    }
  }

  // An adjuster is the sum of all elements of its parity and of parity 0, in which the data
  // cancels.
  [[gnu::always_inline]] void find_syndromes() const {
    unsigned present = (1U << strips_.data) - 1;
    for (unsigned k = 0; k < kParities; ++k) present &= ~(1U << strips_.targets[k]);
#pragma GCC unroll 2
    for (unsigned slope = 1; slope < kParities; ++slope) {
      Slice total;
#pragma GCC unroll 7
      for (unsigned i = 0; i < kPrime; ++i) {
        Slice slice;
        if (i != kUnstored) slice.add(parity(slope, i));
        total.add(slice);
        slice.store(scratch_.sums[slope][i]);
      }
      total.store(scratch_.adjusters[slope]);
    }
    Slice total;
#pragma GCC unroll 7
    for (unsigned i = 0; i < kDepth; ++i) {
      Slice sum;
      sum.add(parity(0, i));
      total.add(sum);
      add_row(i, present, sum);
      sum.store(scratch_.sums[0][i]);
    }
#pragma GCC unroll 2
    for (unsigned slope = 1; slope < kParities; ++slope) {
      total.store_sum(scratch_.adjusters[slope], scratch_.adjusters[slope]);
    }
  }

  // With syndromes S and lost strips a, b and c, the dividend S2 + (x^a + x^b) S1 + x^(a + b) S0 is
  // strip c times (x^a + x^c)(x^b + x^c). That product is a binomial when c is midway between a and
  // b.
  [[gnu::always_inline]] void solve_third_strip() const {
    const auto [a, b, c] = strips_.targets;
    const bool midway = plus(a, b) == plus(c, c);
    const unsigned low = midway ? plus(a, c) : a;
    const unsigned gap = minus(midway ? b : c, a);
    Slice adjuster;
    adjuster.add(scratch_.adjusters[2]);
    Slice coefficient;
    Slice total;
    for (unsigned i = plus(kUnstored, gap); i != kUnstored; i = plus(i, gap)) {
      const unsigned on = plus(i, low);
      coefficient.add(adjuster);
      coefficient.add(scratch_.sums[2][on]);
      coefficient.add(scratch_.sums[1][minus(on, a)]);
      coefficient.add(scratch_.sums[1][minus(on, b)]);
      const unsigned in_row = minus(on, plus(a, b));
      if (in_row != kUnstored) coefficient.add(scratch_.sums[0][in_row]);
      coefficient.store(midway ? element(c, i) : scratch_.quotient[i]);
      total.add(coefficient);
    }
    if (!midway) divide_quotient(total);
  }

  // Strip c = the quotient / (x^b + x^c). Adding their `total` to the quotient's coefficients makes
  // them sum to zero, as those of a binomial's multiple do.
  [[gnu::always_inline]] void divide_quotient(const Slice& total) const {
    const auto [a, b, c] = strips_.targets;
    const unsigned gap = minus(c, b);
    Slice coefficient;
    for (unsigned i = plus(kUnstored, gap); i != kUnstored; i = plus(i, gap)) {
      coefficient.add(total);
      if (plus(i, b) != kUnstored) coefficient.add(scratch_.quotient[plus(i, b)]);
      coefficient.store(element(c, i));
    }
  }

  // From the unstored element of strip b, a diagonal leads to an element of strip a, its row to one
  // of strip b, and so on. The syndromes still hold a third lost strip, which is known by now.
  [[gnu::always_inline]] void zigzag() const {
    const auto [a, b, c] = strips_.targets;
    const unsigned gap = minus(b, a);
    Slice adjuster;
    adjuster.add(scratch_.adjusters[1]);
    Slice found;
    for (unsigned i = plus(kUnstored, gap); i != kUnstored; i = plus(i, gap)) {
      const unsigned on = plus(i, a);
      found.add(adjuster);
      found.add(scratch_.sums[1][on]);
      if (kParities == 3 && minus(on, c) != kUnstored) found.add(element(c, minus(on, c)));
      found.store(element(a, i));
      found.add(scratch_.sums[0][i]);
      if (kParities == 3) found.add(element(c, i));
      found.store(element(b, i));
    }
  }

  XorSweep::Strips strips_;
  Row row_;
  size_t at_;
  Scratch& scratch_;
};

template <unsigned kPrime, unsigned kParities, bool kEncode>
[[gnu::target("avx512f,avx512bw")]] size_t sweep(XorSweep::Strips strips, Row row, size_t length) {
  using Kernel = Sweeper<kPrime, kParities, 8>;
  typename Kernel::Scratch scratch;
  size_t at = 0;
  for (; length - at >= Kernel::kSliceBytes; at += Kernel::kSliceBytes) {
    const Kernel kernel(strips, row, at, scratch);
    if constexpr (kEncode) {
      kernel.encode();
    } else {
      kernel.decode();
    }
  }
  return at;
}

template <unsigned kPrime>
auto choose_sweep(size_t parities, bool encode) {
  if (parities == 2) return encode ? sweep<kPrime, 2, true> : sweep<kPrime, 2, false>;
  return encode ? sweep<kPrime, 3, true> : sweep<kPrime, 3, false>;
}

}  // namespace

XorSweep::XorSweep(unsigned data, unsigned prime, std::span<const unsigned> targets)
    : strips_{data} {
  if (targets.size() < 2 || fastest_xor_kernel() != XorKernel::avx512) return;
  const bool encode = targets[0] >= data;
  std::ranges::copy(middle_last(targets, prime), strips_.targets.begin());
  if (prime == 5) kernel_ = choose_sweep<5>(targets.size(), encode);
  if (prime == 7) kernel_ = choose_sweep<7>(targets.size(), encode);
}

#else

XorSweep::XorSweep(unsigned, unsigned, std::span<const unsigned>) {}

#endif

}  // namespace nmraid
