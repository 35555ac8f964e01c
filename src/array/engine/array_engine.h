#pragma once

#include <optional>

#include "array/api/engine.h"
#include "array/engine/metered_volume.h"
#include "array/pool/running_pool.h"
#include "array/volume/array_volume.h"

namespace nmraid {

// A pool, its cache and its volume. The volume begins at stripe 0, so its offsets are pool
// addresses.
class ArrayEngine final : public Engine, private PoolUser {
 public:
  ArrayEngine(Runtime& runtime, DeviceOpener& opener, const ArrayOptions& options)
      : cache_memory_(options.cache_memory),
        pool_(runtime, opener, options, *this),
        background_(runtime) {}
  Task<Status> open(std::vector<Candidate> candidates);

  Task<Status> stop() override;
  Task<Status> hand_over() override;
  Task<> abandon() override;
  void hurry(bool hurried) override { pool_.hurry(hurried); }

  Volume& volume() override { return *metered_; }
  Volumes& volumes() override { report_broken("there is only main"); }
  ArrayStatus status() const override;
  CapacityReport capacity() const override { return pool_.capacity(); }
  std::shared_ptr<Device> device_of(MemberId id) const override { return pool_.device_of(id); }
  ReadLog log_reads() override { return volume_->log_reads(); }
  bool writes_may_be_lost() const override { return cache_->recovery().writes_may_be_lost(); }

  // These involve the cache or the volume.
  Task<Status> scrub(bool dry_run) override;
  Task<Result<ReshapeReport>> reshape(ShapeChange change, bool dry_run) override;
  Task<Status> resize(std::optional<uint64_t> size, bool force, ShrinkCheck check) override;
  Task<Result<std::vector<RowBlock>>> locate(std::string volume, uint64_t volume_offset) override;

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
  Task<Status> upgrade(uint32_t) override { return pool_.upgrade(); }
  Task<Status> rebuild() override { return pool_.rebuild(); }
  Task<Status> pause_jobs(bool paused) override { return pool_.pause_jobs(paused); }
  Task<Status> cancel_job() override { return pool_.cancel_job(); }
  Task<Status> limit_jobs(uint64_t rate) override { return pool_.limit_jobs(rate); }
  Task<Status> wait_for_jobs(Awaited jobs) override { return pool_.wait_for_jobs(jobs); }
  Task<Result<MemberPlace>> locate_on_member(MemberId member, uint64_t offset) override {
    return pool_.locate_on_member(member, offset);
  }

 private:
  uint64_t cache_in_use() const override { return cache_->recovery().id_in_use(); }
  void meet(Session& session) override { cache_->recovery().meet(session); }
  Task<> take_in(SessionRef session) override {
    return cache_->recovery().take_in(std::move(session));
  }
  Task<Status> room_is_ready(uint64_t length) override { return volume_->set_size(length, false); }
  bool let_go(Session& session) override { return cache_->recovery().let_go(session); }

  Task<Status> drain_unless_held(uint64_t first_stripe, uint64_t end_stripe);

  std::span<uint8_t> cache_memory_;
  RunningPool pool_;
  std::optional<Cache> cache_;
  std::optional<ArrayVolume> volume_;
  std::optional<MeteredVolume> metered_;
  TaskGroup background_;
};

}  // namespace nmraid
