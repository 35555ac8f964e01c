#pragma once

#include "array/api/engine.h"
#include "array/index/volume_table.h"
#include "array/volume/prefetcher.h"
#include "array/volume/range_lock.h"
#include "async/volume.h"

namespace nmraid {

// A volume or a snapshot, which clients address by the byte. Offsets, blocks and stripes are those
// of the volume, and a `home` is a stripe of the pool.
class ArrayVolume final : public Volume {
 public:
  ArrayVolume(VolumeTable& table, Prefetcher& prefetcher, ViewId view)
      : table_(table),
        pool_(table.pool()),
        cache_(table.cache()),
        prefetcher_(prefetcher),
        readers_{view},
        stripe_blocks_(pool_.geometry().stripe_blocks),
        order_(pool_.runtime()) {}

  uint64_t size() const override;
  bool read_only() const override { return is_snapshot() || pool_.session()->read_only(); }
  Task<Result<Buffers>> read(ByteRange range) override;
  Task<Status> write(uint64_t offset, Buffer data) override;
  Task<Status> zero(ByteRange range, Zeroing how) override;
  Task<Status> flush() override;
  Task<Status> prefetch(ByteRange range) override;
  Task<Result<std::vector<Extent>>> extents(ByteRange range) override;

  // The volume in the session that is in use, until the next wait.
  VolumeState& state() const {
    if (set_ != table_.set()) follow_session();
    return *state_;
  }
  bool is_snapshot() const { return view().at != kPresent; }
  ReadLog log_reads();
  // Without `force`, it cuts off no data. With no catalog, the caller has checked that it fits.
  Task<Status> set_size(uint64_t new_size, bool force, ShrinkCheck check = {});

 private:
  class Intake;

  ViewId view() const { return readers_.view; }

  void follow_session() const;
  uint64_t stripe_size() const { return stripe_blocks_ * kBlockSize; }
  uint64_t end_stripe() const { return divide_up(size(), stripe_size()); }
  Status check(ByteRange range, Errc code) const;
  Task<> read_runs(uint64_t first_block, uint32_t count, Buffers& runs);

  // Null bytes mean zeros that are not stored.
  Task<Status> put(ByteRange range, const uint8_t* bytes);
  Task<Status> put_pieces(ByteRange range, const uint8_t* bytes);
  Task<Status> put_part_of_block(ByteRange range, const uint8_t* bytes);
  // In array_volume_intake.cpp.
  Task<Status> put_blocks(uint64_t first_block, uint64_t count, const uint8_t* bytes);
  Task<Result<uint64_t>> put_tightly(uint64_t first_block, uint64_t count, const uint8_t* bytes);
  Task<Result<bool>> take_back_loan(SetRef set, StateRef volume);
  Task<Result<Need>> true_need(SetRef set, uint64_t first_block, uint64_t count, bool zeros);

  // A range that reaches the volume's end takes the rest of the last stripe along, if it has that
  // stripe's start. Then the stripe is freed.
  ByteRange with_rest_of_last_stripe(ByteRange range) const;
  Task<Status> release(ByteRange range);
  Task<Status> release_stripes(uint64_t first, uint64_t end);
  Task<Status> drain_from(uint64_t stripe);
  Task<uint64_t> end_of_data(uint64_t from);
  Task<Status> cut_off(uint64_t new_size, bool force);

  VolumeTable& table_;
  Pool& pool_;
  Cache& cache_;
  Prefetcher& prefetcher_;
  Prefetcher::Readers readers_;
  uint64_t stripe_blocks_;
  mutable SetRef set_;
  mutable StateRef state_;
  ReadLog::weak_type read_log_;
  RangeLock order_;
};

}  // namespace nmraid
