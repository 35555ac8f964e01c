#pragma once

#include <bit>
#include <cstdint>
#include <span>
#include <utility>
#include <vector>

namespace nmraid::sim {

// SplitMix64. The standard distributions differ between libraries, and a seed must not.
class Random {
 public:
  explicit Random(uint64_t seed) : state_(seed) {}

  uint64_t next() {
    uint64_t value = state_ += 0x9e3779b97f4a7c15;
    value = (value ^ value >> 30) * 0xbf58476d1ce4e5b9;
    value = (value ^ value >> 27) * 0x94d049bb133111eb;
    return value ^ value >> 31;
  }

  Random fork() { return Random(next()); }
  uint64_t below(uint64_t bound) { return next() % bound; }
  // Both ends included.
  uint64_t between(uint64_t least, uint64_t most) { return least + below(most - least + 1); }
  bool percent(unsigned chance) { return below(100) < chance; }

  // From 1 to `most`, with every order of magnitude about as likely.
  uint64_t skewed(uint64_t most) {
    const uint64_t low = uint64_t{1} << below(std::bit_width(most));
    return between(low, low * 2 - 1 < most ? low * 2 - 1 : most);
  }

  template <typename T>
  T pick(const std::vector<T>& choices) {
    return choices[below(choices.size())];
  }

  template <typename T>
  void shuffle(std::vector<T>& values) {
    for (size_t left = values.size(); left > 1; --left) {
      std::swap(values[left - 1], values[below(left)]);
    }
  }

  void fill(std::span<uint8_t> bytes) {
    // A copy stays in a register, since the bytes cannot alias it.
    Random copy = *this;
    size_t at = 0;
    for (; at + 8 <= bytes.size(); at += 8) {
      const uint64_t word = copy.next();
      __builtin_memcpy(&bytes[at], &word, 8);
    }
    *this = copy;
    for (; at < bytes.size(); ++at) bytes[at] = static_cast<uint8_t>(next());
  }

 private:
  uint64_t state_;
};

}  // namespace nmraid::sim
