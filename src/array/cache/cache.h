#pragma once

#include <functional>

#include "array/cache/cache_recovery.h"
#include "array/cache/pending_writes.h"
#include "format/catalog.h"

namespace nmraid {

// The pool with the write cache in front, as volumes see it. There is one for each array, and it
// knows blocks and stripes only by their numbers in the pool.
class Cache {
 public:
  using StripeNews = std::function<void(uint64_t stripe)>;

  // Whoever puts blocks in.
  class Writer {
   public:
    virtual ~Writer() = default;
    // Asked just before blocks of one stripe go in, and told just after.
    virtual bool admits(uint64_t stripe, uint64_t blocks, bool zeros) = 0;
    virtual void took(uint64_t stripe) = 0;
  };

  // `memory` may hold what an earlier daemon has left. If it is empty, the cache has its own.
  Cache(Pool& pool, std::span<uint8_t> memory, Homing& homing, const BacklogOptions& options);

  // Until the pool stops.
  Task<> run() { return write_back_.run(); }
  WriteCache& blocks() { return blocks_; }
  PendingWrites pending() const { return {blocks_, pool_.session()->backlog()}; }
  CacheRecovery& recovery() { return recovery_; }
  const CacheRecovery& recovery() const { return recovery_; }

  // Fills the empty entries of `contents`, within one stripe, and leaves those of lost blocks
  // empty.
  Task<> read_stripe(uint64_t first_block, Buffers& contents);
  // Whether their home has the newest contents of all these blocks.
  bool is_committed(uint64_t stripe, uint32_t first, uint32_t count) const {
    const Session& session = *pool_.session();
    return !blocks_.holds_any(stripe, first, count) && session.recovered().empty() &&
           !session.backlog().holds_any(stripe, first, count);
  }

  // Returns how many blocks are in the cache: all, or those before the first that `writer` does not
  // admit. Null bytes mean zeros that are not stored.
  Task<Result<uint64_t>> put(uint64_t first_block, uint64_t count, const uint8_t* bytes,
                             Writer& writer);
  // For how long the first write in line has been waiting for room; 0 if none is.
  Duration write_wait() const {
    return waiting_since_ ? pool_.runtime().now() - *waiting_since_ : Duration();
  }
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
  Task<Status> close_backlog() { return write_back_.close_backlog(); }
  Spiller& spiller() { return write_back_.spiller(); }
  void hold_from(Era era) { write_back_.hold_from(era); }
  // Drains these stripes, and returns when none of those writes can come back from the intent log.
  Task<Status> settle(const StripeRuns& runs);
  void wind_down() { write_back_.wind_down(); }
  // A start that has not taken the intent log in leaves it as it was found, and so does not count.
  bool depends_on_log_members() const {
    return recovery_.id_in_use() != 0 && blocks_.kept_in_intent_log() > 0 &&
           pool_.session()->intents().needs_log_members();
  }
  bool all_durable() const { return blocks_.durable_through(blocks_.last_ticket()); }

  // Adds what has not reached the stripes yet.
  void describe(ArrayStatus& status) const;
  // What is lost, and not written anew here.
  RangeSet lost() const;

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
  std::optional<Duration> waiting_since_;
};

}  // namespace nmraid
