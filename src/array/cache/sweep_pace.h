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

  // Whether a sweep takes the cache alone, or the backlog too.
  enum class Sweep : uint8_t { cache, backlog };

  void record(Sweep sweep, Batch batch, Duration took);
  Batch next_batch(Sweep sweep, bool clients_idle) const;
  // Whether the scattered blocks have reached their limit.
  bool at_limit() const { return fuller_than(1); }
  bool sweep_due() const { return nears_limits(0.75); }
  // Once there is a backlog, half of the cache fills while the other half is spilled.
  bool spill_due() const { return nears_limits(pool_.session()->backlog().empty() ? 0.75 : 0.5); }
  // Whether the scattered blocks would take longer than this to go home, on members that seek. With
  // 0, any members count.
  bool slower_than(Duration drain) const;
  bool could_empty_cache_in(Duration span) const {
    return cache_.scattered_stripes() <= of_cache_.stripes.work_in(span);
  }

 private:
  bool nears_limits(double share) const;
  bool fuller_than(double share) const;
  uint64_t stripe_blocks() const { return pool_.geometry().stripe_blocks; }

  const Pool& pool_;
  const WriteCache& cache_;
  struct Paces {
    Pace stripes{150};
    Pace blocks{2400};
    bool measured = false;
  };
  Paces of_cache_;
  Paces of_backlog_;
};

}  // namespace nmraid
