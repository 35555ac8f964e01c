#include <array>
#include <cstring>

#include "code/kernels.h"
#include "nmraid/code.h"

// ISA-L's xor_gen needs aligned buffers and two sources, and cannot work in place.
namespace nmraid {
namespace {

using Bytes16 = uint8_t __attribute__((vector_size(16)));
using Bytes32 = uint8_t __attribute__((vector_size(32)));
using Bytes64 = uint8_t __attribute__((vector_size(64)));

// Handles whole groups of kLanes words from `at` on, and returns where it stopped. Inlined, so
// that it is compiled for its caller's instruction set.
template <typename Word, unsigned kLanes>
[[gnu::always_inline]] inline size_t xor_words(uint8_t* target, Sources sources, size_t at,
                                               size_t length) {
  for (; length - at >= kLanes * sizeof(Word); at += kLanes * sizeof(Word)) {
    Word sums[kLanes] = {};
    for (const uint8_t* source : sources) {
#pragma GCC unroll 4
      for (unsigned lane = 0; lane < kLanes; ++lane) {
        Word word;
        std::memcpy(&word, source + at + lane * sizeof(Word), sizeof(Word));
        sums[lane] ^= word;
      }
    }
#pragma GCC unroll 4
    for (unsigned lane = 0; lane < kLanes; ++lane) {
      const Word sum = sums[lane];
      std::memcpy(target + at + lane * sizeof(Word), &sum, sizeof(Word));
    }
  }
  return at;
}

template <typename Word>
[[gnu::always_inline]] inline void xor_all(uint8_t* target, Sources sources, size_t length) {
  size_t at = xor_words<Word, 4>(target, sources, 0, length);
  at = xor_words<Bytes16, 1>(target, sources, at, length);
  xor_words<uint8_t, 1>(target, sources, at, length);
}

#ifdef __x86_64__
[[gnu::target("avx2")]] void xor_avx2(uint8_t* target, Sources sources, size_t length) {
  xor_all<Bytes32>(target, sources, length);
}

[[gnu::target("avx512f,avx512bw")]] void xor_avx512(uint8_t* target, Sources sources,
                                                    size_t length) {
  xor_all<Bytes64>(target, sources, length);
}
#endif

std::vector<XorKernel> detect_xor_kernels() {
  std::vector<XorKernel> kernels = {XorKernel::baseline};
#ifdef __x86_64__
  __builtin_cpu_init();
  if (__builtin_cpu_supports("avx2")) kernels.push_back(XorKernel::avx2);
  if (__builtin_cpu_supports("avx512bw")) kernels.push_back(XorKernel::avx512);
#endif
  return kernels;
}

}  // namespace

const std::vector<XorKernel>& usable_xor_kernels() {
  static const std::vector<XorKernel> kernels = detect_xor_kernels();
  return kernels;
}

void xor_sources([[maybe_unused]] XorKernel kernel, uint8_t* target, Sources sources,
                 size_t length) {
#ifdef __x86_64__
  if (kernel == XorKernel::avx512) return xor_avx512(target, sources, length);
  if (kernel == XorKernel::avx2) return xor_avx2(target, sources, length);
#endif
  xor_all<Bytes16>(target, sources, length);
}

void xor_sources(uint8_t* target, Sources sources, size_t length) {
  static const XorKernel fastest = usable_xor_kernels().back();
  xor_sources(fastest, target, sources, length);
}

void xor_bytes(uint8_t* target, const uint8_t* a, const uint8_t* b, size_t length) {
  xor_sources(target, std::array{a, b}, length);
}

}  // namespace nmraid
