#pragma once

#include <array>
#include <cstdint>
#include <functional>
#include <map>

namespace nmraid {

// Which stripes the map calls written, at a bit for each. No I/O.
class WrittenStripes {
 public:
  // Hears of each change, as soon as it is committed.
  using Watcher = std::function<void(uint64_t stripe, bool written)>;

  void set(uint64_t stripe, bool written);
  void watch(Watcher watcher) { watcher_ = std::move(watcher); }

  bool has(uint64_t stripe) const;
  // These look at the stripes from `first` up to `end`, and give `end` if they find none.
  uint64_t next_written(uint64_t first, uint64_t end) const;
  uint64_t next_unwritten(uint64_t first, uint64_t end) const;
  uint64_t count(uint64_t first, uint64_t end) const;

 private:
  static constexpr uint64_t kWords = 64;
  static constexpr uint64_t kChunkStripes = kWords * 64;
  struct Chunk {
    std::array<uint64_t, kWords> words{};
    uint64_t count = 0;

    bool has(uint64_t stripe) const {
      return (words[stripe / 64 % kWords] >> stripe % 64 & 1) != 0;
    }
    // From a stripe of this chunk up to its end.
    uint64_t next(uint64_t stripe, bool written) const;
  };

  // None is empty.
  std::map<uint64_t, Chunk> chunks_;
  Watcher watcher_;
};

}  // namespace nmraid
