#pragma once

#include <functional>

#include "array/cache/cache_recovery.h"

namespace nmraid {

// The pool with the write cache in front, as volumes see it. There is one for each array, and it
// knows blocks and stripes only by their numbers in the pool.
class Cache {
 public:
  using StripeNews = std::function<void(uint64_t stripe)>;

  // `memory` may hold what an earlier daemon has left. If it is empty, the cache has its own.
  Cache(Pool& pool, std::span<uint8_t> memory);

  // Until the pool stops.
  Task<> run() { return write_back_.run(); }
  CacheRecovery& recovery() { return recovery_; }
  const CacheRecovery& recovery() const { return recovery_; }

  // Fills the empty entries of `contents`, within one stripe, and leaves those of lost blocks
  // empty.
  Task<> read_stripe(uint64_t first_block, Buffers& contents);
  // Whether the session has the newest contents of all these blocks.
  bool is_committed(uint64_t stripe, uint32_t first, uint32_t count) const {
    return !blocks_.holds_any(stripe, first, count) && pool_.session()->recovered().empty();
  }
  // The first stripe from `stripe` on with writes that are not committed, or kAllStripes.
  uint64_t next_uncommitted(uint64_t stripe) const;
  // Whether they may be other than zeros.
  bool has_uncommitted_data(uint64_t stripe) const;

  // Returns when all blocks are in the cache. Null bytes mean zeros that are not stored.
  Task<Status> put(uint64_t first_block, uint64_t count, const uint8_t* bytes,
                   const StripeNews& changed);
  // All of a client's write is in the cache.
  void note_write() { write_back_.note_write(); }
  // Returns when that is committed.
  Task<Status> discard(uint64_t first_stripe, uint64_t end_stripe, const StripeNews& changed);

  // Makes the writes so far durable, whichever volume they are for.
  Task<Status> flush() { return write_back_.flush(); }
  // As in WriteBack.
  Task<Status> drain(uint64_t first_stripe = 0, uint64_t end_stripe = kAllStripes) {
    return write_back_.drain(first_stripe, end_stripe);
  }
  Task<> drain_within(Duration limit) { return write_back_.drain_within(limit); }
  void wind_down() { write_back_.wind_down(); }
  bool all_durable() const { return blocks_.durable_through(blocks_.last_ticket()); }

  // Adds what has not reached the stripes and the map yet.
  void describe(ArrayStatus& status) const;

 private:
  Task<Status> discard_in(SessionRef session, uint64_t first, uint64_t end,
                          const StripeNews& changed);
  Task<> discard_stripe(SessionRef session, uint64_t stripe, const StripeNews& changed);

  Pool& pool_;
  WriteCache blocks_;
  WriteBack write_back_;
  CacheRecovery recovery_;
  // Writes that wait for room get it in the order of their calls. Then none starves, and the
  // stripes of a stream get their slots in order.
  Semaphore admission_;
};

}  // namespace nmraid
