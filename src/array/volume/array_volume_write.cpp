#include <algorithm>

#include "array/pool/stripes/stripe_transaction.h"
#include "array/volume/array_volume.h"

namespace nmraid {
namespace {

constexpr size_t kDiscardsAtOnce = 256;

}  // namespace

Task<Status> ArrayVolume::put_blocks(uint64_t first_block, uint64_t count, const uint8_t* bytes) {
  const auto turn = co_await admission_.acquire();
  while (count > 0) {
    const bool whole = first_block % stripe_blocks() == 0 && count >= stripe_blocks();
    const bool admitted = holder_.ready() ? write_back_.has_room(whole)
                                          : bytes == nullptr && write_back_.takes_zeros();
    if (!admitted) {
      const Status status = co_await write_back_.wait_for_room(whole);
      if (!status) co_return status;
    }
    const uint64_t done = cache_.put(first_block, count, bytes);
    prefetcher_.forget(first_block / stripe_blocks());
    write_back_.wake();
    first_block += done;
    count -= done;
    if (bytes != nullptr) bytes += done * kBlockSize;
  }
  co_return Status();
}

Task<Status> ArrayVolume::put_part_of_block(ByteRange range, const uint8_t* bytes) {
  const uint64_t block = range.offset / kBlockSize;
  Buffers old(1);
  co_await read_stripe(block, old);
  if (old[0].empty()) {
    co_return fail(Errc::io, "the block at {} is lost, and can only be written whole",
                   block * kBlockSize);
  }
  const Buffer merged = Buffer::copy_of(old[0].span());
  const uint8_t* zeros = Buffer::shared_zeros(kBlockSize).data();
  std::copy_n(bytes == nullptr ? zeros : bytes, range.length,
              merged.data() + range.offset % kBlockSize);
  const bool unstored = bytes == nullptr && all_zeros(merged.span());
  const uint8_t* contents = unstored ? nullptr : merged.data();
  co_return co_await put_blocks(block, 1, contents);
}

Task<Status> ArrayVolume::put(ByteRange range, const uint8_t* bytes) {
  if (range.length == 0 || (range.offset | range.length) % kBlockSize != 0)
    return put_pieces(range, bytes);
  return put_blocks(range.offset / kBlockSize, range.length / kBlockSize, bytes);
}

Task<Status> ArrayVolume::put_pieces(ByteRange range, const uint8_t* bytes) {
  while (range.length > 0) {
    const uint64_t into = range.offset % kBlockSize;
    ByteRange piece{range.offset, range.length / kBlockSize * kBlockSize};
    Status status;
    if (into != 0 || piece.length == 0) {
      piece.length = std::min(range.length, kBlockSize - into);
      status = co_await put_part_of_block(piece, bytes);
    } else {
      status = co_await put_blocks(piece.offset / kBlockSize, piece.length / kBlockSize, bytes);
    }
    if (!status) co_return status;
    range = {piece.end(), range.length - piece.length};
    if (bytes != nullptr) bytes += piece.length;
  }
  co_return Status();
}

Task<Status> ArrayVolume::write(uint64_t offset, Buffer data) {
  const ByteRange range{offset, data.size()};
  const RangeLock::Place place(order_, range);
  while (place.must_wait()) co_await place.change();
  if (Status status = check(range, Errc::no_space); !status) co_return status;
  ++holder_.client_requests;
  const Status status = co_await put(range, data.data());
  write_back_.note_write();
  co_return status;
}

Task<Status> ArrayVolume::zero(ByteRange range, Zeroing how) {
  // A trim of the end frees all of the last stripe, so the volume must not grow into that.
  const bool to_the_end = how == Zeroing::release && range.end() == size();
  const uint64_t beyond = to_the_end ? round_up(size(), stripe_size()) - size() : 0;
  const RangeLock::Place place(order_, {range.offset, range.length + beyond});
  while (place.must_wait()) co_await place.change();
  Status status = check(range, Errc::no_space);
  ++holder_.client_requests;
  if (status && how == Zeroing::release)
    co_return co_await release(range, to_the_end && range.end() == size());
  const Buffer zeros = Buffer::shared_zeros(Buffer::kMaxSharedZeros);
  for (uint64_t offset = range.offset; status && offset < range.end();) {
    const ByteRange piece{offset,
                          std::min(range.end() - offset, zeros.size() - offset % zeros.size())};
    status = co_await put(piece, zeros.data());
    offset = piece.end();
  }
  co_return status;
}

Task<Status> ArrayVolume::release(ByteRange range, bool to_the_end) {
  const uint64_t first = divide_up(range.offset, stripe_size());
  const uint64_t end =
      to_the_end ? divide_up(range.end(), stripe_size()) : range.end() / stripe_size();
  if (first >= end) co_return co_await put(range, nullptr);
  const ByteRange head{range.offset, first * stripe_size() - range.offset};
  const ByteRange tail{end * stripe_size(),
                       range.end() - std::min(range.end(), end * stripe_size())};
  // The whole stripes come first: they need no room, and may give back what the ends need.
  Status status;
  for (unsigned attempt = 0; attempt < kHaltsToOutlast; ++attempt) {
    status = co_await holder_.wait_until_writable();
    if (!status) break;
    status = co_await discard_stripes(holder_.store, first, end);
    if (status) break;
  }
  if (status) status = co_await put(head, nullptr);
  if (status) status = co_await put(tail, nullptr);
  co_return status;
}

// Cached blocks go only after the commit: a kill in between must not bring older ones back.
Task<> ArrayVolume::discard(StoreRef store, uint64_t stripe) {
  const auto guard = co_await store->gate.lock(stripe);
  if (holder_.stopping) co_return;
  const Status status = co_await discard_stripe(*store, stripe);
  if (status) write_back_.note_discarded(*store, stripe);
  prefetcher_.forget(stripe);
}

// The cache comes first, since what leaves it meanwhile turns up in the map.
Task<Status> ArrayVolume::discard_stripes(StoreRef store, uint64_t first, uint64_t end) {
  TaskGroup group(holder_.runtime);
  for (uint64_t stripe = cache_.next_stripe(first); stripe < end && store->writable();
       stripe = cache_.next_stripe(stripe + 1)) {
    group.start(discard(store, stripe));
    co_await group.join(kDiscardsAtOnce);
  }
  co_await group.join();
  for (uint64_t cursor = first; cursor < end && store->writable();) {
    const auto stripes = co_await store->map.next_written(cursor, end, kLeafEntries);
    if (!stripes) {
      store->halt(stripes.error().message);
      break;
    }
    for (const uint64_t stripe : *stripes) group.start(discard(store, stripe));
    co_await group.join(kDiscardsAtOnce);
  }
  co_await group.join();
  if (holder_.stopping) co_return fail(Errc::stopping, "the array is stopping");
  co_return store->outcome();
}

// Where the last block from `from` on that is not zeros ends; `from` when there is none.
Task<Result<uint64_t>> ArrayVolume::end_of_data(uint64_t from) {
  const StoreRef store = holder_.store;
  std::optional<uint64_t> last;
  for (uint64_t cursor = from / stripe_size(); cursor < store->stripes();) {
    const auto stripes = co_await store->map.next_written(cursor, store->stripes(), kLeafEntries);
    if (!stripes) co_return stripes.error();
    if (!stripes->empty()) last = stripes->back();
  }
  if (!last) co_return from;
  const ByteRange range = store->range_of(*last, 0, stripe_blocks());
  Buffers contents(range.length / kBlockSize);
  co_await read_stripe(range.offset / kBlockSize, contents);
  const auto blank = [](const Buffer& block) { return !block.empty() && all_zeros(block.span()); };
  while (contents.size() > 1 && blank(contents.back())) contents.pop_back();
  co_return std::max(from, range.offset + contents.size() * kBlockSize);
}

Task<Status> ArrayVolume::set_size(uint64_t new_size, bool force, ShrinkCheck check) {
  const uint64_t kept = std::min(new_size, size());
  const bool checked = check && new_size < size();
  const uint64_t held_from = checked ? 0 : kept;
  const ByteRange held{held_from, std::max(new_size, size()) - held_from};
  const RangeLock::Place place(order_, held);
  while (place.must_wait()) co_await place.change();
  if (checked) {
    if (Status allowed = co_await check(new_size); !allowed) co_return allowed;
  }
  // The map says where the data ends, and knows nothing of the cache or the intent log.
  Status status = co_await write_back_.drain(kept / stripe_size());
  if (status) status = co_await flush();
  if (status && new_size < size() && !force) {
    const auto end = co_await end_of_data(new_size);
    if (!end) co_return end.error();
    if (*end > new_size) {
      co_return fail(Errc::refused,
                     "data is written up to byte {}, past the new size; shrink the file system and "
                     "trim it first, or cut the data off with --force",
                     *end);
    }
  }
  if (status && new_size < size()) {
    const ByteRange cut{new_size, size() - new_size};
    status = co_await release(cut, true);
    if (status) status = co_await write_back_.drain(kept / stripe_size());
    if (status) status = co_await flush();
  }
  if (status) status = co_await holder_.wait_until_ready();
  if (!status) co_return status;
  const StoreRef store = holder_.store;
  store->damage.truncate(new_size);
  const uint64_t old_size = size();
  store->keeper.set_size(new_size);
  status = co_await store->journal.save();
  if (!status) {
    // Either size may have reached the members.
    store->keeper.set_size(std::min(old_size, new_size));
    co_return status;
  }
  store->context.emit(LogLevel::info, EventKind::resized,
                      fmt::format("the volume now holds {}", format_size(new_size)));
  co_return Status();
}

}  // namespace nmraid
