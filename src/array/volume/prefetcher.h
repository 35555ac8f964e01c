#pragma once

#include <array>
#include <functional>
#include <map>
#include <memory>

#include "array/cache/cache.h"
#include "async/sync.h"
#include "base/buffer.h"

namespace nmraid {

// Reads whole stripes ahead of sequential readers, so that one reader keeps all members busy.
//
// Invariant: a stripe that has() finds is what a read would return now. Whoever changes one calls
// forget(). A commit that a halt cuts short may count all the same, and nobody calls forget() for
// that. So nothing that was read under one session is served under the next.
class Prefetcher {
 public:
  Prefetcher(Pool& pool, Cache& cache, const Reservation& room)
      : pool_(pool), cache_(cache), room_(room), arrived_(pool.runtime()), reads_(pool.runtime()) {}

  // A client reads these blocks of the pool.
  void note_read(uint64_t first_block, uint64_t end_block);
  bool has(uint64_t stripe) {
    if (stripes_.empty()) return false;
    follow_session();
    return stripes_.contains(stripe);
  }
  // Gives `contents` what it has of the stripe's blocks from `first`.
  Task<> take(uint64_t stripe, uint32_t first, Buffers& contents);
  void forget(uint64_t stripe) {
    if (!stripes_.empty()) stripes_.erase(stripe);
  }
  // Before it is destroyed.
  Task<> join() { return reads_.join(); }

 private:
  struct Stream {
    uint64_t end_block = UINT64_MAX;
    uint64_t blocks = 0;
    unsigned requests = 0;
    // The first stripe that has not been asked for.
    uint64_t next_stripe = 0;
    // When it last read, by the count of all reads.
    uint64_t last_turn = 0;
  };
  struct Fetched {
    Buffers blocks;
    bool complete = false;
    Duration last_use{};
  };

  void follow_session();
  Stream& stream_for(uint64_t first_block);
  void read_ahead_of(Stream& stream, uint64_t first_block);
  Task<> fetch(uint64_t stripe, std::shared_ptr<Fetched> fetched);

  Pool& pool_;
  Cache& cache_;
  const Reservation& room_;
  // The session under which all of `stripes_` were asked for.
  std::weak_ptr<Session> source_;
  Signal arrived_;
  TaskGroup reads_;
  std::array<Stream, 4> streams_;
  uint64_t turn_ = 0;
  std::map<uint64_t, std::shared_ptr<Fetched>> stripes_;
};

}  // namespace nmraid
