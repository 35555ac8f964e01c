#pragma once

#include <cstdint>

namespace nmraid {

// How far a store has come. Members that show less are an older copy, or have missed its end.
struct PoolProgress {
  uint64_t epoch = 0;
  uint64_t commit = 0;

  bool covers(PoolProgress other) const { return epoch >= other.epoch && commit >= other.commit; }
};

}  // namespace nmraid
