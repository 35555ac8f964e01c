#pragma once

#include <optional>
#include <vector>

#include "array/api/engine.h"
#include "array/pool/assembly/supervisor.h"
#include "array/engine/metered_volume.h"
#include "array/pool/job_runner.h"
#include "array/volume/array_volume.h"
#include "array/cache/cache_recovery.h"

namespace nmraid {

// Ties the parts of a running array together. array_engine.cpp starts and stops them, and
// engine_commands.cpp hands them the admin's commands.
class ArrayEngine final : public Engine {
 public:
  ArrayEngine(Runtime& runtime, DeviceOpener& opener, const ArrayOptions& options);

  Task<Status> open(std::vector<Candidate> candidates);

  Task<Status> stop() override;
  Task<Status> hand_over() override;
  Task<> abandon() override;
  Volume& volume() override { return *metered_; }
  ArrayStatus status() const override;
  CapacityReport capacity() const override;
  std::shared_ptr<Device> device_of(MemberId id) const override;
  ReadLog log_reads() override { return volume_->log_reads(); }
  bool writes_may_be_lost() const override { return recovery_->writes_may_be_lost(); }

  Task<Result<AddReport>> add(Candidate candidate, AddOptions options) override;
  Task<Status> replace(MemberKey old_member, Candidate candidate, bool force) override;
  Task<Status> fail(MemberKey member, bool give_up) override;
  Task<Status> remove(MemberKey member, bool give_up) override;
  Task<Status> clear_errors(std::optional<MemberKey> member) override;
  Task<> probe_member(MemberKey key) override;
  void member_gone(MemberId id, std::string reason) override;
  Task<Status> use_grown_members() override;
  Task<Status> upgrade() override;
  Task<Status> rebuild() override;
  Task<Status> scrub(bool dry_run) override;
  Task<Result<ReshapeReport>> reshape(ShapeChange change, bool dry_run) override;
  Task<Status> resize(std::optional<uint64_t> size, bool force, ShrinkCheck check) override;
  Task<Status> pause_jobs(bool paused) override;
  Task<Status> cancel_job() override;
  Task<Status> limit_jobs(uint64_t rate) override;
  Task<Status> wait_for_jobs(Awaited jobs) override { return jobs_->wait(jobs); }
  Task<Result<std::vector<RowBlock>>> locate(uint64_t volume_offset) override;
  Task<Result<MemberPlace>> locate_on_member(MemberId member, uint64_t offset) override;

 private:
  // A writable store, and the turn between the steps of jobs.
  struct Command {
    StoreRef store;
    Semaphore::Permit turn;
  };

  Task<Result<Command>> begin_command();
  // Also takes in the room that members have gained.
  Task<Result<Command>> begin_sizing_command();
  void set_up_volume();
  DriveRef make_drive(Candidate candidate) const;
  Task<Result<AddReport>> add_to_stalled(DriveRef drive, AddOptions options);
  Task<> halt_when_full(const bool& finished);

  ArrayOptions options_;
  LoadOptions load_options_;
  StoreHolder holder_;
  Supervisor supervisor_;
  std::optional<WriteCache> cache_;
  std::optional<WriteBack> write_back_;
  std::optional<CacheRecovery> recovery_;
  std::optional<ArrayVolume> volume_;
  std::optional<MeteredVolume> metered_;
  std::optional<JobRunner> jobs_;
  TaskGroup background_;
};

}  // namespace nmraid
