#include <algorithm>

#include "format/map_page.h"

#include "array/volume/array_volume.h"

namespace nmraid {

Task<Status> ArrayVolume::put_blocks(uint64_t first_block, uint64_t count, const uint8_t* bytes) {
  require(room_.covers({first_block * kBlockSize, count * kBlockSize}),
          "an acknowledged write has its room");
  return cache_.put(first_block, count, bytes, forget_);
}

Task<Status> ArrayVolume::put_part_of_block(ByteRange range, const uint8_t* bytes) {
  const uint64_t block = range.offset / kBlockSize;
  Buffers old(1);
  co_await cache_.read_stripe(block, old);
  if (old[0].empty()) {
    co_return fail(Errc::io, "the block at {} is lost, and can only be written whole",
                   block * kBlockSize - room_.offset());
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
  pool_.note_client_request();
  const Status status = co_await put(in_pool(range), data.data());
  cache_.note_write();
  co_return status;
}

ByteRange ArrayVolume::with_rest_of_last_stripe(ByteRange range) const {
  const uint64_t end = end_stripe() * stripe_size();
  if (range.end() == end_in_pool() && range.offset <= end - stripe_size())
    range.length = end - range.offset;
  return range;
}

Task<Status> ArrayVolume::zero(ByteRange range, Zeroing how) {
  // The volume must not grow into the rest of a stripe that is being freed.
  const bool releases = how == Zeroing::release;
  const uint64_t held = releases ? with_rest_of_last_stripe(in_pool(range)).length : range.length;
  const RangeLock::Place place(order_, {range.offset, held});
  while (place.must_wait()) co_await place.change();
  Status status = check(range, Errc::no_space);
  pool_.note_client_request();
  range = in_pool(range);
  if (status && releases)
    co_return co_await release(
        {range.offset, std::min(held, with_rest_of_last_stripe(range).length)});
  const Buffer zeros = Buffer::shared_zeros(Buffer::kMaxSharedZeros);
  for (uint64_t offset = range.offset; status && offset < range.end();) {
    const ByteRange piece{offset,
                          std::min(range.end() - offset, zeros.size() - offset % zeros.size())};
    status = co_await put(piece, zeros.data());
    offset = piece.end();
  }
  co_return status;
}

Task<Status> ArrayVolume::release(ByteRange range) {
  const uint64_t first = divide_up(range.offset, stripe_size());
  const uint64_t end = range.end() / stripe_size();
  if (first >= end) co_return co_await put(range, nullptr);
  const ByteRange head{range.offset, first * stripe_size() - range.offset};
  const ByteRange tail{end * stripe_size(), range.end() % stripe_size()};
  // The whole stripes come first: they need no room, and may give back what the ends need.
  Status status = co_await cache_.discard(first, end, forget_);
  if (status) status = co_await put(head, nullptr);
  if (status) status = co_await put(tail, nullptr);
  co_return status;
}

// Where the last block from `from` on that is not zeros ends; `from` when there is none.
Task<Result<uint64_t>> ArrayVolume::end_of_data(uint64_t from) {
  const SessionRef session = pool_.session();
  std::optional<uint64_t> last;
  for (uint64_t cursor = from / stripe_size(); cursor < end_stripe();) {
    const auto stripes = co_await session->next_written(cursor, end_stripe(), kLeafEntries);
    if (!stripes) co_return stripes.error();
    if (!stripes->empty()) last = stripes->back();
  }
  if (!last) co_return from;
  const ByteRange range = session->reservations().range_of(*last);
  Buffers contents(range.length / kBlockSize);
  co_await cache_.read_stripe(range.offset / kBlockSize, contents);
  const auto blank = [](const Buffer& block) { return !block.empty() && all_zeros(block.span()); };
  while (contents.size() > 1 && blank(contents.back())) contents.pop_back();
  co_return std::max(from, range.offset + contents.size() * kBlockSize);
}

Task<Status> ArrayVolume::set_size(uint64_t new_size, bool force, ShrinkCheck check) {
  const uint64_t kept = std::min(new_size, size());
  const uint64_t last_kept = (room_.offset() + kept) / stripe_size();
  const bool checked = check && new_size < size();
  const uint64_t held_from = checked ? 0 : kept;
  const ByteRange held{held_from, std::max(new_size, size()) - held_from};
  const RangeLock::Place place(order_, held);
  while (place.must_wait()) co_await place.change();
  if (checked) {
    if (Status allowed = co_await check(new_size); !allowed) co_return allowed;
  }
  // The map says where the data ends, and knows nothing of the cache or the intent log.
  Status status = co_await cache_.drain(last_kept, end_stripe());
  if (status) status = co_await flush();
  if (status && new_size < size() && !force) {
    const auto end = co_await end_of_data(room_.offset() + new_size);
    if (!end) co_return end.error();
    if (*end > room_.offset() + new_size) {
      co_return fail(Errc::refused,
                     "data is written up to byte {}, past the new size; shrink the file system and "
                     "trim it first, or cut the data off with --force",
                     *end - room_.offset());
    }
  }
  if (status && new_size < size()) {
    const ByteRange cut = with_rest_of_last_stripe(in_pool({new_size, size() - new_size}));
    status = co_await release(cut);
    if (status) status = co_await cache_.drain(last_kept, end_stripe());
    if (status) status = co_await flush();
  }
  if (status) status = co_await pool_.wait_until_ready();
  if (!status) co_return status;
  const SessionRef session = pool_.session();
  const ByteRange room{room_.offset(), new_size};
  status = co_await session->reserve(room);
  if (!status) co_return status;
  session->report(EventKind::resized,
                  fmt::format("the volume now holds {}", format_size(new_size)));
  co_return Status();
}

}  // namespace nmraid
