#pragma once

#include "array/api/engine.h"
#include "array/cache/cache.h"
#include "array/volume/prefetcher.h"
#include "array/volume/range_lock.h"
#include "async/volume.h"

namespace nmraid {

// A volume: a reservation in the pool, which clients address by the byte. Its public calls take
// offsets in the volume, and its private ones pool addresses.
class ArrayVolume final : public Volume {
 public:
  ArrayVolume(Pool& pool, Cache& cache, uint64_t first_stripe)
      : pool_(pool),
        cache_(cache),
        room_(pool, first_stripe),
        stripe_blocks_(pool.geometry().stripe_blocks),
        order_(pool.runtime()),
        prefetcher_(pool, cache, room_),
        forget_([this](uint64_t stripe) { prefetcher_.forget(stripe); }) {}

  uint64_t size() const override { return room_.size(); }
  bool read_only() const override { return pool_.session()->read_only(); }
  Task<Result<Buffers>> read(ByteRange range) override;
  Task<Status> write(uint64_t offset, Buffer data) override;
  Task<Status> zero(ByteRange range, Zeroing how) override;
  Task<Status> flush() override { return cache_.flush(); }
  Task<Status> prefetch(ByteRange range) override;
  Task<Result<std::vector<Extent>>> extents(ByteRange range) override;

  ReadLog log_reads();

  // The caller has checked that the size fits. Without `force`, it cuts off no data.
  Task<Status> set_size(uint64_t new_size, bool force, ShrinkCheck check = {});
  // Once the array is stopping, and before this is destroyed.
  Task<> join() { return prefetcher_.join(); }

 private:
  uint64_t stripe_size() const { return stripe_blocks_ * kBlockSize; }
  Status check(ByteRange range, Errc code) const;
  ByteRange in_pool(ByteRange range) const { return {room_.offset() + range.offset, range.length}; }
  uint64_t end_in_pool() const { return room_.offset() + size(); }
  uint64_t end_stripe() const { return divide_up(end_in_pool(), stripe_size()); }

  Task<> read_runs(uint64_t first_block, uint32_t count, Buffers& runs);

  // Null bytes mean zeros that are not stored.
  Task<Status> put(ByteRange range, const uint8_t* bytes);
  Task<Status> put_pieces(ByteRange range, const uint8_t* bytes);
  Task<Status> put_blocks(uint64_t first_block, uint64_t count, const uint8_t* bytes);
  Task<Status> put_part_of_block(ByteRange range, const uint8_t* bytes);
  // A range that reaches the volume's end takes the rest of the last stripe along, if it has that
  // stripe's start. Then the stripe is freed.
  ByteRange with_rest_of_last_stripe(ByteRange range) const;
  Task<Status> release(ByteRange range);
  Task<Result<uint64_t>> end_of_data(uint64_t from);

  Pool& pool_;
  Cache& cache_;
  Reservation room_;
  uint64_t stripe_blocks_;
  ReadLog::weak_type read_log_;
  RangeLock order_;
  Prefetcher prefetcher_;
  Cache::StripeNews forget_;
};

}  // namespace nmraid
