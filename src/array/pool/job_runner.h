#pragma once

#include <array>
#include <memory>
#include <optional>

#include "array/api/engine.h"
#include "array/pool/api/pool_user.h"
#include "array/pool/assembly/store_in_use.h"
#include "array/pool/jobs/job.h"

namespace nmraid {

// Runs whatever the array needs most, a step at a time: changes of seats, rebuild, moving, scrub.
// It holds them to the admin's rate, and to less than half of the time while clients are busy.
// Neither that nor a pause holds while writes wait for the room that moving makes, and moving then
// comes first.
class JobRunner {
 public:
  JobRunner(StoreInUse& holder, PoolUser& user)
      : holder_(holder), user_(user), turn_(holder.runtime(), 1) {}

  // Until the array stops.
  Task<> run();

  // Commands that change the members or the jobs do so between steps.
  Semaphore::Awaiter turn() { return turn_.acquire(); }
  // A command has asked for work. Forgets an earlier failure or cancellation.
  void wake();
  void rate_changed();
  // These two need the turn.
  Task<Status> pause(bool paused);
  Task<Status> cancel();

  Task<Status> wait(Awaited jobs);

  // Fills in what concerns jobs.
  void describe(ArrayStatus& array) const;

 private:
  enum class Work : uint8_t { none, rebuild, move, scrub };

  // How the last job of one kind of work has ended.
  struct Ending {
    JobKind kind = JobKind::rebuild;
    std::optional<Error> failure;
    Duration failed_at{};
    uint64_t cancellations = 0;
  };

  // Tells whether any member has come or gone since.
  struct Membership {
    std::weak_ptr<Store> store;
    uint64_t arrivals = 0;
    uint64_t departures = 0;
  };

  Work wanted() const;
  JobKind kind_of(Work work) const;
  std::unique_ptr<Job> make_job(Work work, Store& store) const;
  bool rebuild_suspended() const;
  bool rebuild_due() const;
  // Writes wait for the room that a move will free.
  bool pressed() const;
  bool held(Work work) const;
  bool busy(Awaited jobs) const;
  std::vector<Work> work_of(Awaited jobs) const;
  Duration patience_for_return() const;
  std::optional<JobStatus> job_status() const;
  void follow_array(Store& store);
  Task<> advance();
  Task<> switch_to(Work work);
  Task<> run_step();
  void conclude();
  void record_failure(const Error& error);
  void give_up(Work work);
  void end_job();
  void emit(EventKind kind, LogLevel level, const std::string& what) const;
  Ending& ending(Work work) { return endings_.at(static_cast<size_t>(work)); }
  const Ending& ending(Work work) const { return endings_.at(static_cast<size_t>(work)); }

  StoreInUse& holder_;
  PoolUser& user_;
  Semaphore turn_;
  // The job uses the store, so it is declared after it.
  StoreRef store_;
  std::unique_ptr<Job> job_;
  Work work_ = Work::none;
  JobKind kind_ = JobKind::rebuild;
  std::array<Ending, 4> endings_{};
  // A rebuild that was cancelled, or has failed, waits until the members differ from these.
  Membership suspended_with_;
  // As they were at the last look, for seeing a new failure.
  Membership seen_;
  // Moving is not worth another try until a command has come, or a member is back.
  std::optional<Error> move_failed_;
  bool in_seat_action_ = false;

  Duration not_before_{};
  Duration next_save_{};
  Duration save_interval_{};
  uint64_t client_requests_ = 0;
  // For the rate, which leaves pauses out.
  uint64_t bytes_worked_ = 0;
  Duration time_worked_{};
};

}  // namespace nmraid
