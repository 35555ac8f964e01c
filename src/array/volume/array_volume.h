#pragma once

#include "array/api/engine.h"
#include "array/volume/prefetcher.h"
#include "array/volume/range_lock.h"
#include "array/cache/write_back.h"
#include "async/volume.h"

namespace nmraid {

// The volume: bytes to blocks and stripes, with the write cache in front of the store.
class ArrayVolume final : public Volume {
 public:
  ArrayVolume(StoreHolder& holder, WriteCache& cache, WriteBack& write_back)
      : holder_(holder),
        cache_(cache),
        write_back_(write_back),
        order_(holder.runtime),
        admission_(holder.runtime, 1),
        prefetcher_(holder, [this](uint64_t first, Buffers& contents) {
          return read_stripe(first, contents);
        }) {}

  uint64_t size() const override { return holder_.store->manifest.size; }
  bool read_only() const override { return holder_.store->condition.read_only(); }
  Task<Result<Buffers>> read(ByteRange range) override;
  Task<Status> write(uint64_t offset, Buffer data) override;
  Task<Status> zero(ByteRange range, Zeroing how) override;
  Task<Status> flush() override { return write_back_.flush(); }
  Task<Status> prefetch(ByteRange range) override;
  Task<Result<std::vector<Extent>>> extents(ByteRange range) override;

  ReadLog log_reads();

  // The caller has checked that the size fits. Without `force`, it cuts off no data.
  Task<Status> set_size(uint64_t new_size, bool force, ShrinkCheck check = {});
  // Once the array is stopping, and before this is destroyed.
  Task<> join() { return prefetcher_.join(); }

 private:
  uint32_t stripe_blocks() const { return holder_.store->context.geometry().stripe_blocks; }
  uint64_t stripe_size() const { return holder_.store->context.geometry().stripe_size(); }
  Status check(ByteRange range, Errc code) const;
  Task<> read_stripe(uint64_t first_block, Buffers& contents);
  Task<> read_runs(uint64_t first_block, uint32_t count, Buffers& runs);
  // Null bytes mean zeros that are not stored.
  Task<Status> put(ByteRange range, const uint8_t* bytes);
  Task<Status> put_pieces(ByteRange range, const uint8_t* bytes);
  Task<Status> put_blocks(uint64_t first_block, uint64_t count, const uint8_t* bytes);
  Task<Status> put_part_of_block(ByteRange range, const uint8_t* bytes);
  // With `to_the_end`, the range reaches the volume's end, and the volume cannot grow meanwhile.
  Task<Status> release(ByteRange range, bool to_the_end);
  Task<Status> discard_stripes(StoreRef store, uint64_t first, uint64_t end);
  Task<> discard(StoreRef store, uint64_t stripe);
  Task<Result<uint64_t>> end_of_data(uint64_t from);

  StoreHolder& holder_;
  WriteCache& cache_;
  WriteBack& write_back_;
  ReadLog::weak_type read_log_;
  RangeLock order_;
  // Writes that wait for room get it in the order of their calls. Then none starves, and the
  // stripes of a stream get their slots in order.
  Semaphore admission_;
  Prefetcher prefetcher_;
};

}  // namespace nmraid
