#pragma once

#include <optional>

#include "array/api/engine.h"
#include "array/pool/running_pool.h"
#include "array/volume/volume_commands.h"

namespace nmraid {

// A pool, its cache and its volumes.
class ArrayEngine final : public Engine, private PoolUser {
 public:
  ArrayEngine(Runtime& runtime, DeviceOpener& opener, const ArrayOptions& options)
      : cache_memory_(options.cache_memory),
        backlog_options_(options.backlog),
        pool_(runtime, opener, options, *this),
        table_(pool_),
        background_(runtime) {}
  Task<Status> open(std::vector<Candidate> candidates);

  Task<Status> stop() override;
  Task<Status> hand_over() override;
  Task<> abandon() override;
  void hurry(bool hurried) override { pool_.hurry(hurried); }

  Volume& volume() override { return volumes_->metered_main(); }
  Volumes& volumes() override { return *volumes_; }
  ArrayStatus status() const override;
  CapacityReport capacity() const override { return pool_.capacity(); }
  std::shared_ptr<Device> device_of(MemberId id) const override { return pool_.device_of(id); }
  ReadLog log_reads() override { return volumes_->main().log_reads(); }
  bool writes_may_be_lost() const override { return cache_->recovery().writes_may_be_lost(); }

  // These involve the cache or the volume.
  Task<Status> scrub(bool dry_run) override;
  Task<Result<ReshapeReport>> reshape(ShapeChange change, bool dry_run) override;
  Task<Status> resize(std::optional<uint64_t> size, bool force, ShrinkCheck check) override;
  Task<Result<std::vector<RowBlock>>> locate(std::string volume, uint64_t offset) override;

  Task<Result<AddReport>> add(Candidate candidate, AddOptions options) override {
    return pool_.add(std::move(candidate), std::move(options));
  }
  Task<Status> replace(MemberKey old_member, Candidate candidate, bool force) override {
    return pool_.replace(std::move(old_member), std::move(candidate), force);
  }
  Task<Status> fail(MemberKey member, bool give_up) override {
    return pool_.fail(std::move(member), give_up);
  }
  Task<Status> remove(MemberKey member, bool give_up) override {
    return pool_.remove(std::move(member), give_up);
  }
  Task<Status> clear_errors(std::optional<MemberKey> member) override {
    return pool_.clear_errors(std::move(member));
  }
  Task<> probe_member(MemberKey key) override { return pool_.probe_member(std::move(key)); }
  void member_gone(MemberId id, std::string reason) override {
    pool_.member_gone(id, std::move(reason));
  }
  Task<Status> use_grown_members() override { return pool_.use_grown_members(); }
  Task<Status> upgrade(uint32_t format) override { return pool_.upgrade(format); }
  Task<Result<unsigned>> set_log_parity(uint32_t parity, bool dry_run) override {
    return pool_.set_log_parity(parity, dry_run);
  }
  Task<Status> rebuild() override { return pool_.rebuild(); }
  Task<Status> pause_jobs(bool paused) override { return pool_.pause_jobs(paused); }
  Task<Status> cancel_job() override { return pool_.cancel_job(); }
  Task<Status> limit_jobs(uint64_t rate) override { return pool_.limit_jobs(rate); }
  Task<Status> wait_for_jobs(Awaited jobs) override { return pool_.wait_for_jobs(jobs); }
  Task<Result<MemberPlace>> locate_on_member(MemberId member, uint64_t offset) override;

 private:
  uint64_t cache_in_use() const override { return cache_->recovery().id_in_use(); }
  Task<Status> study(Session& session) override { return table_.study(session); }
  void meet(Session& session) override;
  Task<> take_in(SessionRef session) override;
  Task<Status> room_is_ready(uint64_t length) override { return volumes_->grow_main(length); }
  bool let_go(Session& session) override { return cache_->recovery().let_go(session); }

  Task<Status> resize_alone(std::optional<uint64_t> size, bool force, ShrinkCheck check);
  void name_owner(std::optional<uint64_t>& address, std::string& volume) const;
  Task<Status> drain_unless_held(uint64_t first_stripe, uint64_t end_stripe);

  std::span<uint8_t> cache_memory_;
  BacklogOptions backlog_options_;
  RunningPool pool_;
  std::optional<Cache> cache_;
  VolumeTable table_;
  std::optional<VolumeCommands> volumes_;
  TaskGroup background_;
};

}  // namespace nmraid
