#pragma once

#include <optional>

#include "array/api/engine.h"
#include "array/pool/assembly/supervisor.h"
#include "array/pool/job_runner.h"

namespace nmraid {

// A pool with its supervisor, its jobs and its upkeep. running_pool.cpp starts and stops those, and
// running_pool_commands.cpp gives each of the admin's commands its turn.
class RunningPool final : public StoreInUse {
 public:
  // `opener` and `user` outlive it. Before start(), it only has `user` study a session.
  RunningPool(Runtime& runtime, DeviceOpener& opener, const ArrayOptions& options, PoolUser& user);

  // Begins the first session, which serves reads. Writes nothing.
  Task<Status> load(std::vector<Candidate> candidates);
  // Adds its background work to `tasks`, and returns when the start has ended, or waits for room.
  Task<> start(TaskGroup& tasks);
  // Ends `tasks`, which include the user's, makes the last checkpoint, and closes the members.
  Task<> stop(TaskGroup& tasks);
  // The same as a killed process does: from the call on, nothing is written.
  Task<> abandon(TaskGroup& tasks);

  // As in Engine.
  void hurry(bool hurried) { hurried_ = hurried; }

  // Without what only the cache and the volumes know. Ranges are pool addresses.
  ArrayStatus status() const;
  CapacityReport capacity() const { return store()->seat_sizer.capacity_of(); }
  std::shared_ptr<Device> device_of(MemberId id) const;

  // These are as in Engine, but know nothing of writes that are not committed.
  Task<Result<AddReport>> add(Candidate candidate, AddOptions options);
  Task<Status> replace(MemberKey old_member, Candidate candidate, bool force);
  Task<Status> fail(MemberKey member, bool give_up);
  Task<Status> remove(MemberKey member, bool give_up);
  Task<Status> clear_errors(std::optional<MemberKey> member);
  Task<> probe_member(MemberKey key);
  void member_gone(MemberId id, std::string reason);
  Task<Status> use_grown_members();
  Task<Status> upgrade(uint32_t format);
  Task<Status> rebuild();
  Task<Status> scrub(bool dry_run);
  Task<Result<ReshapeReport>> reshape(ShapeChange change, bool dry_run);
  Task<Result<unsigned>> set_log_parity(uint32_t parity, bool dry_run);
  Task<Status> pause_jobs(bool paused);
  Task<Status> cancel_job();
  Task<Status> limit_jobs(uint64_t rate);
  Task<Status> wait_for_jobs(Awaited jobs) { return jobs_.wait(jobs); }
  Task<Result<std::vector<RowBlock>>> locate(uint64_t address);
  Task<Result<MemberPlace>> locate_on_member(MemberId member, uint64_t offset);

  // Finds room for the reservation at 0 to have this length, or the most that fits. If it is there,
  // `take` gets the length while no job runs. Otherwise a move makes it, and then tells the user.
  using TakeRoom = std::function<Task<Status>(uint64_t length)>;
  Task<Status> find_room(std::optional<uint64_t> length, TakeRoom take);

 private:
  // A writable store, and the turn between the steps of jobs.
  struct Command {
    StoreRef store;
    Semaphore::Permit turn;
    std::unique_ptr<WritePressure::JobStep> at_work;
  };
  Task<Result<Command>> begin_command();
  // Also takes in the room that members have gained.
  Task<Result<Command>> begin_sizing_command();
  DriveRef make_drive(Candidate candidate) const;
  void begin_to_take_out(Store& store, const Dismissal& dismissal);
  Task<Result<AddReport>> add_to_stalled(DriveRef drive, AddOptions options);
  Task<> halt_when_full(const bool& finished);

  DeviceOpener& opener_;
  ArrayOptions options_;
  LoadOptions load_options_;
  PoolUser& user_;
  Supervisor supervisor_;
  JobRunner jobs_;
  // From load() to start().
  std::optional<Loaded> first_;
  bool hurried_ = false;
};

}  // namespace nmraid
