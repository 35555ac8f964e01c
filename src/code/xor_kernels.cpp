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

// kLanes words that stay in registers. Everything from here to the dispatch is inlined, so that it
// is compiled for its caller's instruction set.
template <typename Word, unsigned kLanes>
class Group {
 public:
  static constexpr size_t kBytes = kLanes * sizeof(Word);

  [[gnu::always_inline]] void add(const uint8_t* source) {
#pragma GCC unroll 8
    for (unsigned lane = 0; lane < kLanes; ++lane) {
      Word word;
      std::memcpy(&word, source + lane * sizeof(Word), sizeof(Word));
      words_[lane] ^= word;
    }
  }

  [[gnu::always_inline]] void store(uint8_t* target) const {
#pragma GCC unroll 8
    for (unsigned lane = 0; lane < kLanes; ++lane) {
      const Word word = words_[lane];
      std::memcpy(target + lane * sizeof(Word), &word, sizeof(Word));
    }
  }

  [[gnu::always_inline]] void add_to(uint8_t* target) const {
#pragma GCC unroll 8
    for (unsigned lane = 0; lane < kLanes; ++lane) {
      Word word;
      std::memcpy(&word, target + lane * sizeof(Word), sizeof(Word));
      word ^= words_[lane];
      std::memcpy(target + lane * sizeof(Word), &word, sizeof(Word));
    }
  }

 private:
  Word words_[kLanes] = {};
};

// Each job does its work on the group of bytes at offset `at`. Blocks that are 4 KiB apart share
// their cache sets, so the jobs with many buffers take longer runs in each.
struct SumJob {
  static constexpr unsigned kLanes = 4;
  uint8_t* target;
  Sources sources;

  template <typename Bytes>
  [[gnu::always_inline]] void run(size_t at) const {
    Bytes sum;
    for (const uint8_t* source : sources) sum.add(source + at);
    sum.store(target + at);
  }
};

struct SpreadJob {
  static constexpr unsigned kLanes = 8;
  Targets targets;
  const uint8_t* source;

  template <typename Bytes>
  [[gnu::always_inline]] void run(size_t at) const {
    Bytes change;
    change.add(source + at);
    for (uint8_t* target : targets) change.add_to(target + at);
  }
};

struct StepJob {
  static constexpr unsigned kLanes = 8;
  uint8_t* target;
  std::span<const unsigned> sources;
  uint8_t* const* buffers;

  template <typename Bytes>
  [[gnu::always_inline]] void run(size_t at) const {
    Bytes sum;
    for (unsigned source : sources) sum.add(buffers[source] + at);
    sum.store(target + at);
  }
};

struct StepList {
  std::span<const XorStep> steps;
  uint8_t* const* buffers;
};

// Handles whole groups from `at` on, and returns where it stopped.
template <typename Bytes, typename Job>
[[gnu::always_inline]] inline size_t run_groups(Job job, size_t at, size_t length) {
  for (; length - at >= Bytes::kBytes; at += Bytes::kBytes) job.template run<Bytes>(at);
  return at;
}

template <typename Word, typename Job>
[[gnu::always_inline]] inline void run_all(Job job, size_t length) {
  size_t at = run_groups<Group<Word, Job::kLanes>>(job, 0, length);
  at = run_groups<Group<Bytes16, 1>>(job, at, length);
  run_groups<Group<uint8_t, 1>>(job, at, length);
}

template <typename Word>
[[gnu::always_inline]] inline void run_all(StepList list, size_t length) {
  for (const XorStep& step : list.steps) {
    run_all<Word>(StepJob{list.buffers[step.target], step.sources, list.buffers}, length);
  }
}

#ifdef __x86_64__
template <typename Job>
[[gnu::target("avx2")]] void run_avx2(const Job& job, size_t length) {
  run_all<Bytes32>(job, length);
}

template <typename Job>
[[gnu::target("avx512f,avx512bw")]] void run_avx512(const Job& job, size_t length) {
  run_all<Bytes64>(job, length);
}
#endif

template <typename Job>
void dispatch([[maybe_unused]] XorKernel kernel, const Job& job, size_t length) {
#ifdef __x86_64__
  if (kernel == XorKernel::avx512) return run_avx512(job, length);
  if (kernel == XorKernel::avx2) return run_avx2(job, length);
#endif
  run_all<Bytes16>(job, length);
}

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

XorKernel fastest_xor_kernel() {
  static const XorKernel fastest = usable_xor_kernels().back();
  return fastest;
}

void xor_sources(uint8_t* target, Sources sources, size_t length, XorKernel kernel) {
  dispatch(kernel, SumJob{target, sources}, length);
}

void xor_into(Targets targets, const uint8_t* source, size_t length, XorKernel kernel) {
  dispatch(kernel, SpreadJob{targets, source}, length);
}

void xor_steps(std::span<const XorStep> steps, uint8_t* const* buffers, size_t length,
               XorKernel kernel) {
  dispatch(kernel, StepList{steps, buffers}, length);
}

void xor_bytes(uint8_t* target, const uint8_t* a, const uint8_t* b, size_t length) {
  xor_sources(target, std::array{a, b}, length);
}

}  // namespace nmraid
