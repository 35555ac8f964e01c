#pragma once

#include <optional>
#include <vector>

#include "array/cache/homing.h"
#include "array/cache/intent_writer.h"
#include "array/cache/sweep_pace.h"
#include "array/cache/write_cache.h"
#include "array/pool/api/pool.h"
#include "async/sync.h"

namespace nmraid {

// Decides when the write cache's blocks are logged, and when they go home.
class WriteBack {
 public:
  WriteBack(Pool& pool, WriteCache& cache, Homing& homing);

  // Until the array stops.
  Task<> run();
  // The cache has new blocks.
  void wake() { work_.notify(); }
  // All of a client's write is in the cache.
  void note_write();
  // A commit of this session has discarded the stripe.
  void note_discarded(const Session& session, uint64_t stripe);

  // Whether the cache takes a whole stripe now, or a part of one.
  bool has_room(bool whole) const { return !cache_.full() && (whole || !pace_.at_limit()); }
  Task<Status> wait_for_room(bool whole);
  // Whether zeros may enter the cache although other writes are refused. They come with the trims
  // that give room back.
  bool takes_zeros() const {
    return !pool_.stopping() && pool_.session()->commits() && has_room(false);
  }
  // Makes the writes so far durable.
  Task<Status> flush();
  // Commits the writes so far to these stripes, for those who look at the map. It can take minutes.
  // It passes over those that wait for an absent member, and then ends with `refused`.
  Task<Status> drain(uint64_t first_stripe = 0, uint64_t end_stripe = kAllStripes);
  // Commits writes for as long as there is hope of emptying the cache within `limit`.
  Task<> drain_within(Duration limit);
  // As in WriteCache.
  void hold_from(Era era) {
    cache_.hold_from(era);
    look_again();
  }
  // From now on, only what a flush needs is swept.
  void wind_down() { winding_down_ = true; }
  // Commits one batch to a session that is starting. What has to wait for anything halts it.
  Task<> make_room(SessionRef session);

 private:
  bool idle() const { return idle_ticket_ == cache_.last_ticket(); }
  void look_again();
  void note_progress_of(const Session& session);
  WriteCache::Claim claim_sweep();
  WriteCache::Claim claim(WriteCache::Choice choice);
  void start_work(TaskGroup& tasks);
  void gather_streams();
  Task<> relay_changes();
  Task<> age_writes();
  Task<> sweep(SessionRef session, WriteCache::Claim claim, TaskGroup& tasks);
  Task<> try_in_sweep(SessionRef session, uint64_t stripe, TaskGroup& tasks);
  Task<> write_whole(SessionRef session, uint64_t stripe);
  Task<> write_or_halt(SessionRef session, uint64_t stripe);
  Task<std::optional<Obstacle>> try_write_back(Session& session, uint64_t stripe);
  Task<std::optional<WriteOutcome>> send_indexed(const Homing::Parcel& parcel);
  Task<> wait_and_retry(SessionRef session, uint64_t stripe, Obstacle obstacle);
  Task<> wait_for_members(Session& session, uint64_t stripe, WritePressure::WaitingWrite& waiting);
  Task<std::optional<Obstacle>> retry_without_space(Session& session, uint64_t stripe);
  size_t blocked_for_a_while() const {
    return blocked_ - std::min(blocked_, pool_.session()->pressure().held().size());
  }

  Pool& pool_;
  WriteCache& cache_;
  Homing& homing_;
  IntentWriter intent_writer_;
  Signal work_;
  Signal progress_;
  SweepPace pace_;
  // While a member is full, one stripe at a time tries for room.
  Semaphore scout_;
  bool scout_failed_ = false;
  // Writes up to this ticket are to go home now.
  uint64_t home_through_ = 0;
  // The last ticket, once it has been the last for a while.
  uint64_t idle_ticket_ = UINT64_MAX;
  // The stripe at which the next sweep begins.
  uint64_t cursor_ = 0;
  // A stripe may have become due since a sweep last found none.
  bool worth_looking_ = false;
  bool sweeping_ = false;
  bool winding_down_ = false;
  bool ageing_ = false;
  size_t whole_running_ = 0;
  // Those that share a transaction, so that the journal must not wait for each.
  size_t indexed_running_ = 0;
  // Stripes that wait for a slot or a member, and callers that wait for commits.
  size_t blocked_ = 0;
  size_t waiting_ = 0;
  // Writes since the last flush, and how many flushes in a row have followed a single write.
  uint64_t unflushed_writes_ = 0;
  uint64_t lone_writes_ = 0;
};

}  // namespace nmraid
