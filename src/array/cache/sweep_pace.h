#pragma once

#include <cstdint>

#include "array/cache/write_cache.h"
#include "array/pool/api/pool.h"
#include "base/pace.h"

namespace nmraid {

// Turns the speed of the last sweeps into the size of the next, and into a limit on the scattered
// blocks in the cache. No I/O.
//
// Invariant: below that limit the scattered blocks fit the intent log, or can go home in a few
// seconds. So a flush never takes longer than that.
class SweepPace {
 public:
  // A batch ends with the stripe that reaches either of these.
  struct Batch {
    uint64_t stripes = 0;
    uint64_t blocks = 0;
  };

  SweepPace(const Pool& pool, const WriteCache& cache) : pool_(pool), cache_(cache) {}

  void record(Batch batch, Duration took);
  Batch next_batch() const;
  // Whether the scattered blocks have reached their limit.
  bool at_limit() const { return fuller_than(1); }
  bool sweep_due() const;
  bool could_empty_cache_in(Duration span) const {
    return cache_.scattered_stripes() <= stripes_.work_in(span);
  }

 private:
  bool fuller_than(double share) const;
  uint64_t stripe_blocks() const { return pool_.geometry().stripe_blocks; }

  const Pool& pool_;
  const WriteCache& cache_;
  Pace stripes_{150};
  Pace blocks_{2400};
};

}  // namespace nmraid
