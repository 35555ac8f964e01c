#pragma once

#include <cstddef>
#include <cstdint>
#include <cstring>

namespace nmraid {

using Bytes16 = uint8_t __attribute__((vector_size(16)));
using Bytes32 = uint8_t __attribute__((vector_size(32)));
using Bytes64 = uint8_t __attribute__((vector_size(64)));

// kLanes words, at first zeros, that stay in registers. It is all inlined, so that it is compiled
// for its caller's instruction set. Addresses may have any alignment.
template <typename Word, unsigned kLanes>
class VectorGroup {
 public:
  static constexpr size_t kBytes = kLanes * sizeof(Word);

  [[gnu::always_inline]] void add(const uint8_t* source) {
#pragma GCC unroll 16
    for (unsigned lane = 0; lane < kLanes; ++lane) {
      Word word;
      std::memcpy(&word, source + lane * sizeof(Word), sizeof(Word));
      words_[lane] ^= word;
    }
  }

  [[gnu::always_inline]] void add(const VectorGroup& other) {
#pragma GCC unroll 16
    for (unsigned lane = 0; lane < kLanes; ++lane) words_[lane] ^= other.words_[lane];
  }

  [[gnu::always_inline]] void store(uint8_t* target) const {
#pragma GCC unroll 16
    for (unsigned lane = 0; lane < kLanes; ++lane) {
      const Word word = words_[lane];
      std::memcpy(target + lane * sizeof(Word), &word, sizeof(Word));
    }
  }

  // target = this XOR source, which may be the target.
  [[gnu::always_inline]] void store_sum(uint8_t* target, const uint8_t* source) const {
#pragma GCC unroll 16
    for (unsigned lane = 0; lane < kLanes; ++lane) {
      Word word;
      std::memcpy(&word, source + lane * sizeof(Word), sizeof(Word));
      word ^= words_[lane];
      std::memcpy(target + lane * sizeof(Word), &word, sizeof(Word));
    }
  }

 private:
  Word words_[kLanes] = {};
};

}  // namespace nmraid
