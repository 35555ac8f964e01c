#pragma once

#include "array/api/traffic.h"
#include "array/volume/array_volume.h"
#include "async/runtime.h"
#include "async/volume.h"

namespace nmraid {

// What a front end holds of a volume or a snapshot. It counts and times the calls that it passes
// on, and refuses writes while the admin has made the volume read-only.
class OpenVolume final : public Volume {
 public:
  // It keeps `token` for as long as it lives.
  OpenVolume(Runtime& runtime, std::shared_ptr<ArrayVolume> inner, VolumeTraffic& traffic,
             std::shared_ptr<const void> token, Volumes::Access access)
      : runtime_(runtime),
        inner_(std::move(inner)),
        traffic_(traffic),
        token_(std::move(token)),
        access_(access) {}

  const std::shared_ptr<ArrayVolume>& inner() const { return inner_; }
  uint64_t size() const override { return inner_->size(); }
  bool read_only() const override { return inner_->read_only() || refuses_writes(); }
  Task<Result<Buffers>> read(ByteRange range) override {
    return meter(traffic_.reads, range.length, inner_->read(range));
  }
  Task<Status> write(uint64_t offset, Buffer data) override {
    if (refuses_writes()) return refuse();
    const uint64_t bytes = data.size();
    return meter(traffic_.writes, bytes, inner_->write(offset, std::move(data)));
  }
  Task<Status> zero(ByteRange range, Zeroing how) override {
    if (refuses_writes()) return refuse();
    return meter(traffic_.writes, 0, inner_->zero(range, how));
  }
  Task<Status> flush() override { return meter(traffic_.flushes, 0, inner_->flush()); }
  Task<Status> prefetch(ByteRange range) override { return inner_->prefetch(range); }
  Task<Result<std::vector<Extent>>> extents(ByteRange range) override {
    return inner_->extents(range);
  }

 private:
  bool refuses_writes() const {
    return inner_->is_snapshot() ||
           (inner_->state().record.read_only && access_ == Volumes::Access::as_set);
  }
  Task<Status> refuse() {
    ++traffic_.errors;
    co_return fail(Errc::read_only, "it is read-only");
  }

  template <typename Outcome>
  Task<Outcome> meter(Traffic& traffic, uint64_t bytes, Task<Outcome> call) {
    const Duration start = runtime_.now();
    Outcome outcome = co_await call;
    traffic.count_request(std::chrono::duration<double>(runtime_.now() - start).count());
    if (outcome) {
      traffic.bytes += bytes;
    } else {
      ++traffic_.errors;
    }
    co_return outcome;
  }

  Runtime& runtime_;
  std::shared_ptr<ArrayVolume> inner_;
  VolumeTraffic& traffic_;
  std::shared_ptr<const void> token_;
  Volumes::Access access_;
};

}  // namespace nmraid
