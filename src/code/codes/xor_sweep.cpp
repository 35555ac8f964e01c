#include "code/codes/xor_sweep.h"

#include <algorithm>
#include <bit>
#include <cstdint>

#include "code/codes/xor_array.h"
#include "code/kernels/kernels.h"
#include "code/kernels/vector_group.h"

// A sanitizer takes most of a minute to instrument the unrolled loops.
#ifdef NMRAID_SANITIZED
#define NMRAID_UNROLL
#else
#define NMRAID_UNROLL _Pragma("GCC unroll 7")
#endif

namespace nmraid {

#ifdef __x86_64__
namespace {

// With fewer vectors, too many loads at a time fall into one set of the cache. With more, the sums
// do not fit in the registers.
using Slice = VectorGroup<Bytes64, 8>;

// Codes one slice of every element. It takes the elements at place i of all strips together: their
// sum for parity 0 stays in registers, and each is added to the sums of its diagonals in scratch
// memory. Unrolling the loops lets the compiler settle most addresses, and keep some sums in
// registers.
template <unsigned kPrime, unsigned kParities>
class SliceCoder {
  static constexpr unsigned kDepth = kPrime - 1;
  // The place of the element, and of the diagonal, that is not stored.
  static constexpr unsigned kUnstored = kPrime - 1;

 public:
  struct alignas(64) Scratch {
    // By slope and diagonal. In decoding they include the parity, and so are the syndromes.
    uint8_t sums[kParities][kPrime][Slice::kBytes];
    // The sum of all syndromes of slope 0.
    uint8_t total[Slice::kBytes];
    uint8_t quotient[kDepth][Slice::kBytes];
  };

  SliceCoder(const XorSweep::Strips& strips, Row row, size_t at, Scratch& scratch)
      : strips_(strips), row_(row), at_(at), scratch_(scratch) {}

  [[gnu::always_inline]] void encode() const {
    Slice first;
    start_diagonals</*kWithParity=*/false>(first);
    first.store(parity(0, 0));
    NMRAID_UNROLL
    for (unsigned i = 1; i < kDepth; ++i) {
      Slice sum;
      NMRAID_UNROLL
      for (unsigned strip = 0; strip < kPrime; ++strip) {
        if (is_source(strip)) [[likely]] {
          add_element(strip, i, sum);
        }
      }
      sum.store(parity(0, i));
    }
    NMRAID_UNROLL
    for (unsigned slope = 1; slope < kParities; ++slope) {
      Slice unstored;
      unstored.add(scratch_.sums[slope][kUnstored]);
      NMRAID_UNROLL
      for (unsigned i = 0; i < kDepth; ++i) {
        unstored.store_sum(parity(slope, i), scratch_.sums[slope][i]);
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

  bool is_source(unsigned strip) const { return (strips_.sources >> strip & 1) != 0; }
  uint8_t* element(unsigned strip, unsigned i) const { return row_[strip * kDepth + i] + at_; }
  uint8_t* parity(unsigned slope, unsigned i) const { return element(strips_.data + slope, i); }

  // The elements at place 0 meet each diagonal once, so they set its sum, which needs no clearing.
  template <bool kWithParity>
  [[gnu::always_inline]] void start_diagonals(Slice& sum) const {
    NMRAID_UNROLL
    for (unsigned strip = 0; strip < kPrime; ++strip) {
      Slice slice;
      if (is_source(strip)) [[likely]] {
        slice.add(element(strip, 0));
        sum.add(slice);
      }
      NMRAID_UNROLL
      for (unsigned slope = 1; slope < kParities; ++slope) {
        const unsigned on = slope * strip % kPrime;
        if (kWithParity && on != kUnstored) {
          slice.store_sum(scratch_.sums[slope][on], parity(slope, on));
        } else {
          slice.store(scratch_.sums[slope][on]);
        }
      }
    }
  }

  [[gnu::always_inline]] void add_element(unsigned strip, unsigned i, Slice& sum) const {
    Slice slice;
    slice.add(element(strip, i));
    sum.add(slice);
    unsigned on = i;
    NMRAID_UNROLL
    for (unsigned slope = 1; slope < kParities; ++slope) {
      on = plus(on, strip);
      slice.store_sum(scratch_.sums[slope][on], scratch_.sums[slope][on]);
    }
  }

  [[gnu::always_inline]] void find_syndromes() const {
    Slice total;
    total.add(parity(0, 0));
    start_diagonals</*kWithParity=*/true>(total);
    total.store(scratch_.sums[0][0]);
    NMRAID_UNROLL
    for (unsigned i = 1; i < kDepth; ++i) {
      Slice sum;
      sum.add(parity(0, i));
      for (unsigned left = strips_.sources; left != 0; left &= left - 1) {
        add_element(std::countr_zero(left), i, sum);
      }
      sum.store(scratch_.sums[0][i]);
      total.add(sum);
    }
    total.store(scratch_.total);
    if constexpr (kParities == 3) Slice().store(scratch_.sums[0][kUnstored]);
  }

  // The unstored diagonal, which all syndromes of its slope hold. Each lost element is in one of
  // them and in one of slope 0, and cancels.
  [[gnu::always_inline]] Slice adjuster_of(unsigned slope) const {
    Slice adjuster;
    adjuster.add(scratch_.total);
    NMRAID_UNROLL
    for (unsigned on = 0; on < kPrime; ++on) adjuster.add(scratch_.sums[slope][on]);
    return adjuster;
  }

  // With syndromes S and lost strips a, b and c, S2 + (x^a + x^b) S1 + x^(a + b) S0 is strip c
  // times (x^a + x^c) (x^b + x^c); see XorArray. This divides by the first binomial, or by their
  // product when c lies midway between a and b, which makes that a binomial too.
  [[gnu::always_inline]] void solve_third_strip() const {
    const auto [a, b, c] = strips_.targets;
    const bool midway = plus(a, b) == plus(c, c);
    const unsigned low = midway ? plus(a, c) : a;
    const unsigned gap = minus(midway ? b : c, a);
    const Slice adjuster = adjuster_of(2);
    Slice found;
    unsigned i = kUnstored;
    NMRAID_UNROLL
    for (unsigned step = 0; step < kDepth; ++step) {
      i = plus(i, gap);
      const unsigned on = plus(i, low);
      found.add(adjuster);
      found.add(scratch_.sums[2][on]);
      found.add(scratch_.sums[1][minus(on, a)]);
      found.add(scratch_.sums[1][minus(on, b)]);
      found.add(scratch_.sums[0][minus(on, plus(a, b))]);
      found.store(midway ? element(c, i) : scratch_.quotient[i]);
    }
    if (!midway) divide_quotient(b, c);
  }

  // Strip c = the quotient / (x^b + x^c). Adding their total to the quotient's coefficients makes
  // them sum to zero, as those of a binomial's multiple do.
  [[gnu::always_inline]] void divide_quotient(unsigned b, unsigned c) const {
    Slice total;
    NMRAID_UNROLL
    for (const auto& coefficient : scratch_.quotient) total.add(coefficient);
    Slice found;
    unsigned i = kUnstored;
    NMRAID_UNROLL
    for (unsigned step = 0; step < kDepth; ++step) {
      i = plus(i, minus(c, b));
      found.add(total);
      if (plus(i, b) != kUnstored) found.add(scratch_.quotient[plus(i, b)]);
      found.store(element(c, i));
    }
  }

  // From the unstored element of strip b, a diagonal leads to an element of strip a, parity 0 from
  // there to one of strip b, and so on. The syndromes still hold strip c, which is known by now.
  [[gnu::always_inline]] void zigzag() const {
    const auto [a, b, c] = strips_.targets;
    const Slice adjuster = adjuster_of(1);
    Slice found;
    unsigned i = kUnstored;
    NMRAID_UNROLL
    for (unsigned step = 0; step < kDepth; ++step) {
      i = plus(i, minus(b, a));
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
  using Coder = SliceCoder<kPrime, kParities>;
  typename Coder::Scratch scratch;
  size_t at = 0;
  for (; length - at >= Slice::kBytes; at += Slice::kBytes) {
    const Coder coder(strips, row, at, scratch);
    if constexpr (kEncode) {
      coder.encode();
    } else {
      coder.decode();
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

XorSweep::XorSweep(unsigned data, unsigned prime, std::span<const unsigned> targets) {
  const bool has_kernel = (prime == 5 || prime == 7) && targets.size() >= 2;
  if (!has_kernel || fastest_xor_kernel() != XorKernel::avx512) return;
  strips_ = {.data = data, .sources = (1U << data) - 1};
  for (unsigned strip : targets) strips_.sources &= ~(1U << strip);
  std::ranges::copy(middle_last(targets, prime), strips_.targets.begin());
  const auto choose = prime == 5 ? choose_sweep<5> : choose_sweep<7>;
  kernel_ = choose(targets.size(), targets[0] >= data);
}

#else

XorSweep::XorSweep(unsigned, unsigned, std::span<const unsigned>) {}

#endif

}  // namespace nmraid
