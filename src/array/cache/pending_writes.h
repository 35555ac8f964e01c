#pragma once

#include <algorithm>

#include "array/cache/write_cache.h"

namespace nmraid {

// The writes that are on their way home: those in the write cache, and those in the backlog. The
// functions are as in WriteCache. No I/O.
class PendingWrites {
 public:
  PendingWrites(const WriteCache& cache, const Backlog& backlog)
      : cache_(cache), backlog_(backlog) {}

  uint64_t next_stripe(uint64_t stripe) const {
    return std::min(cache_.next_stripe(stripe), backlog_.next_stripe(stripe));
  }
  uint64_t count_of(uint64_t stripe, Eras eras = {}) const {
    return cache_.count_of(stripe, eras) + backlog_.count_of(stripe, eras);
  }
  bool holds_data(uint64_t stripe) const {
    const auto data = [](const Backlog::Entry& entry) {
      return entry.kind != Backlog::Entry::Kind::trimmed;
    };
    return cache_.holds_data(stripe) || std::ranges::any_of(backlog_.entries_of(stripe), data);
  }
  std::vector<uint64_t> blocks_of(uint64_t stripe, Eras eras = {}) const {
    std::vector<uint64_t> blocks = cache_.blocks_of(stripe, eras);
    for (const Backlog::Entry& entry : backlog_.entries_of(stripe, eras))
      blocks.push_back(entry.block);
    return blocks;
  }

 private:
  const WriteCache& cache_;
  const Backlog& backlog_;
};

}  // namespace nmraid
