#pragma once

#include <cstdint>
#include <cstdio>
#include <cstdlib>

namespace nmraid {

inline uint64_t setting_or(const char* name, uint64_t otherwise) {
  const char* text = std::getenv(name);
  return text != nullptr ? std::strtoull(text, nullptr, 10) : otherwise;
}

// The seed of a random test, which it prints. NMRAID_SEED gives another.
inline uint64_t test_seed() {
  const uint64_t seed = setting_or("NMRAID_SEED", 1);
  std::printf("NMRAID_SEED=%lu\n", seed);
  std::fflush(stdout);
  return seed;
}

// NMRAID_FUZZ_ROUNDS gives a longer run.
inline uint64_t fuzz_rounds(uint64_t otherwise) {
  return setting_or("NMRAID_FUZZ_ROUNDS", otherwise);
}

}  // namespace nmraid
