#pragma once

#include <functional>

#include "array/cache/homing.h"
#include "array/cache/revoker.h"

namespace nmraid {

// Takes the writes of claimed stripes home, past whatever they have to wait for, and ends their
// claims. WriteBack decides which, and when.
class Delivery {
 public:
  // What it needs of WriteBack.
  struct Listener {
    // Writes have become durable, with a commit of this session.
    std::function<void(const Session&)> on_durable;
    // A try has ended, or a write has begun to wait for a member. `more`: the stripe is still in
    // the cache.
    std::function<void(bool more)> on_progress;
    // One of the counts has changed.
    std::function<void()> on_counts;
    // Whether a flush or a writer waits for this stripe, which waits for a member.
    std::function<bool(uint64_t stripe, bool others_commit)> in_the_way;
  };

  Delivery(Pool& pool, WriteCache& cache, Homing& homing, Revoker& revoker, TaskGroup& tasks,
           Listener listener);

  // Returns when each has had one try, with the time that their commits took. Those that have to
  // wait go on in `tasks`.
  Task<Duration> send_batch(SessionRef session, std::vector<uint64_t> stripes);
  // For a session that is starting, in which nothing can wait. Returns how many would have to.
  Task<size_t> send_batch_once(SessionRef session, std::vector<uint64_t> stripes);
  Task<> send_whole(SessionRef session, uint64_t stripe);

  // From now on, nothing waits for a discard to lapse.
  void wind_down() { winding_down_ = true; }
  bool winding_down() const { return winding_down_; }
  // What clients are told of a write that waits for a member.
  Error refusal_of_held(uint64_t stripe) const;

  size_t whole_running() const { return whole_running_; }
  // Those that share a transaction, so that the journal must not wait for each.
  size_t indexed_running() const { return indexed_running_; }
  // Stripes that wait for a slot or a member, and the same without those for a member.
  size_t blocked() const { return blocked_; }
  size_t blocked_for_a_while() const {
    return beyond(blocked_, pool_.session()->pressure().held().size());
  }

 private:
  using ParcelRef = std::unique_ptr<Parcel>;

  ParcelRef make_parcel(Session& session, uint64_t stripe);
  Task<Semaphore::Permit> recall(Session& session, std::vector<Parcel*> parcels);
  Task<> send_or_wait(SessionRef session, ParcelRef parcel, std::vector<uint64_t>& to_revoke);
  Task<> send_once(SessionRef session, uint64_t stripe, size_t& stuck);
  Task<std::optional<Obstacle>> try_stripe(SessionRef session, uint64_t stripe);
  Task<std::optional<Obstacle>> try_parcel(SessionRef session, ParcelRef parcel,
                                           std::vector<uint64_t>& to_revoke);
  Task<std::optional<WriteOutcome>> send_indexed(Parcel& parcel);
  Task<WriteOutcome> send_plain(Session& session, Parcel& parcel, Transaction& change);
  Task<> revoke_and_finish(SessionRef session, uint64_t stripe);
  void finish(const Session& session, uint64_t stripe, bool committed);
  Task<> wait_and_retry(SessionRef session, uint64_t stripe, Obstacle obstacle);
  Task<> wait_for_members(Session& session, uint64_t stripe, WritePressure::WaitingWrite& waiting);
  Task<std::optional<Obstacle>> retry_without_space(SessionRef session, uint64_t stripe);

  Pool& pool_;
  WriteCache& cache_;
  Homing& homing_;
  Revoker& revoker_;
  TaskGroup& tasks_;
  Listener listener_;
  // In blocks that are read back from the backlog. It is taken before any lock.
  Semaphore recall_room_;
  // While a member is full, one stripe at a time tries for room.
  Semaphore scout_;
  bool scout_failed_ = false;
  bool winding_down_ = false;
  size_t whole_running_ = 0;
  size_t indexed_running_ = 0;
  size_t blocked_ = 0;
};

}  // namespace nmraid
