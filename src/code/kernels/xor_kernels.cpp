#include <algorithm>
#include <array>

#include "code/kernels/kernels.h"
#include "code/kernels/vector_group.h"
#include "nmraid/code.h"

// ISA-L's xor_gen needs aligned buffers and two sources, and cannot work in place.
namespace nmraid {
namespace {

// Each job does its work on the group of bytes at offset `at`. Blocks that are 4 KiB apart share
// their cache sets, so the jobs with many buffers take longer runs in each. Everything from here to
// the dispatch is inlined, so that it is compiled for its caller's instruction set.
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

// A load waits for an earlier store to the same offset in another block, so all targets are loaded
// before any is stored.
template <unsigned kTargets>
struct SpreadJob {
  static constexpr unsigned kLanes = 1;
  std::array<uint8_t*, kTargets> targets;
  const uint8_t* source;

  template <typename Bytes>
  [[gnu::always_inline]] void run(size_t at) const {
    Bytes change;
    change.add(source + at);
    std::array<Bytes, kTargets> sums;
#pragma GCC unroll 8
    for (unsigned t = 0; t < kTargets; ++t) sums[t].add(targets[t] + at);
#pragma GCC unroll 8
    for (unsigned t = 0; t < kTargets; ++t) {
      sums[t].add(change);
      sums[t].store(targets[t] + at);
    }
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
  size_t at = run_groups<VectorGroup<Word, Job::kLanes>>(job, 0, length);
  at = run_groups<VectorGroup<Bytes16, 1>>(job, at, length);
  run_groups<VectorGroup<uint8_t, 1>>(job, at, length);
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

template <unsigned kTargets>
void spread(uint8_t* const* targets, const uint8_t* source, size_t length, XorKernel kernel) {
  SpreadJob<kTargets> job{{}, source};
#pragma GCC unroll 8
  for (unsigned t = 0; t < kTargets; ++t) job.targets[t] = targets[t];
  dispatch(kernel, job, length);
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
  static constexpr std::array kByCount = {spread<1>, spread<2>, spread<3>, spread<4>,
                                          spread<5>, spread<6>, spread<7>, spread<8>};
  while (!targets.empty()) {
    const size_t count = std::min(targets.size(), kByCount.size());
    kByCount[count - 1](targets.data(), source, length, kernel);
    targets = targets.subspan(count);
  }
}

void xor_steps(std::span<const XorStep> steps, uint8_t* const* buffers, size_t length,
               XorKernel kernel) {
  dispatch(kernel, StepList{steps, buffers}, length);
}

void xor_bytes(uint8_t* target, const uint8_t* a, const uint8_t* b, size_t length) {
  xor_sources(target, std::array{a, b}, length);
}

}  // namespace nmraid
