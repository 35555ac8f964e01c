#pragma once

#include <optional>
#include <vector>

#include "array/cache/delivery.h"
#include "array/cache/intent_writer.h"
#include "array/cache/spiller.h"
#include "array/cache/sweep_pace.h"
#include "array/cache/write_ration.h"

namespace nmraid {

// Decides when the write cache's blocks are logged, when they are spilled, and when they go home.
class WriteBack {
 public:
  WriteBack(Pool& pool, WriteCache& cache, Homing& homing, const BacklogOptions& options);

  // Until the array stops.
  Task<> run();
  // The cache has new blocks.
  void wake() { work_.notify(); }
  // All of a client's write is in the cache.
  void note_write();
  // Frees the stripe's slot, and then takes its writes out of the backlog and the cache. It does
  // not get that far if the session or the pool stops.
  Task<> discard(SessionRef session, uint64_t stripe);

  // Whether the cache takes a whole stripe now, or a part of one.
  bool has_room(bool whole) const {
    return whole ? !cache_.full() : below_limits() && ration_.allows(taken());
  }
  Task<Status> wait_for_room(bool whole);
  // Whether zeros may enter the cache although other writes are refused. They come with the trims
  // that give room back.
  bool takes_zeros() const {
    return !pool_.stopping() && pool_.session()->commits() && below_limits();
  }
  // Makes the writes so far durable.
  Task<Status> flush();
  // Commits the writes so far to these stripes, for those who look at the map. It can take minutes.
  // It passes over those that wait for an absent member, and then ends with `refused`.
  Task<Status> drain(uint64_t first_stripe = 0, uint64_t end_stripe = kAllStripes);
  // Commits writes for as long as there is hope of emptying the cache within `limit`.
  Task<> drain_within(Duration limit);
  Spiller& spiller() { return spiller_; }
  // Drains the backlog, and returns when the ring has given up its slots and its stripe numbers.
  Task<Status> close_backlog();
  // As in WriteCache.
  void hold_from(Era era) {
    cache_.hold_from(era);
    look_again();
  }
  // From now on, only what a flush needs is swept.
  void wind_down() { delivery_.wind_down(); }
  // Commits one batch to a session that is starting. If all writes have to wait, that halts it.
  Task<> make_room(SessionRef session);

 private:
  const Backlog& backlog() const { return pool_.session()->backlog(); }
  bool below_limits() const { return !cache_.full() && !pace_.at_limit(); }
  // As in WriteRation.
  uint64_t taken() const { return cache_.scattered_blocks() + spiller_.spilled(); }
  bool idle() const { return idle_ticket_ == cache_.last_ticket(); }
  // Writers that wait for room seem idle too, but a long batch would hold them up.
  bool at_leisure() const { return idle() && writers_waiting_ == 0; }
  bool flush_waits() const {
    return worth_looking_ && intent_writer_.overflowing() &&
           !cache_.durable_through(intent_writer_.demanded());
  }
  // The room at the ring's tail takes no spill until its stripes are discarded.
  bool ration_waits_for_ring() const { return ration_.holds() && spiller_.tidying(); }
  bool backlog_due() const;
  Delivery::Listener listen_to_delivery();
  void look_again();
  void note_progress_of(const Session& session);
  void start_work();
  void consider_spilling();
  void set_cells_aside(uint64_t coming_free);
  void start_sweep();
  void review_ration();
  WriteCache::Claim claim(WriteCache::Choice choice);
  WriteCache::Claim claim_with_backlog();
  void gather_streams();
  Task<bool> commit_discard(Session& session, uint64_t stripe);
  Task<> relay_changes();
  Task<> age_writes();
  Task<> sweep(SessionRef session, SweepPace::Sweep kind, WriteCache::Claim claim);

  Pool& pool_;
  WriteCache& cache_;
  Homing& homing_;
  Duration slow_drain_;
  TaskGroup tasks_;
  Signal work_;
  Signal progress_;
  IntentWriter intent_writer_;
  Revoker revoker_;
  Spiller spiller_;
  Delivery delivery_;
  SweepPace pace_;
  WriteRation ration_;
  // Writes up to this ticket are to go home now.
  uint64_t home_through_ = 0;
  // The last ticket, once it has been the last for a while.
  uint64_t idle_ticket_ = UINT64_MAX;
  // Looking for a spill costs time, so the next look waits for this ticket.
  uint64_t spill_ticket_ = 0;
  // The stripe at which the next sweep begins.
  uint64_t cursor_ = 0;
  // A stripe may have become due since a sweep last found none.
  bool worth_looking_ = false;
  bool sweeping_ = false;
  bool ageing_ = false;
  // Callers that wait for commits.
  size_t waiting_ = 0;
  // For room in the cache.
  size_t writers_waiting_ = 0;
  // Writes since the last flush, and how many flushes in a row have followed a single write.
  uint64_t unflushed_writes_ = 0;
  uint64_t lone_writes_ = 0;
};

}  // namespace nmraid
