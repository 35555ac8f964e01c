#include <algorithm>

#include "format/map_page.h"

#include "array/volume/array_volume.h"

namespace nmraid {

namespace {

// A snapshot waits for one such step of a trim.
constexpr uint64_t kStripesOfATrimStep = 8192;

}  // namespace

Task<Status> ArrayVolume::put_part_of_block(ByteRange range, const uint8_t* bytes) {
  const uint64_t block = range.offset / kBlockSize;
  Buffers old(1);
  co_await table_.read_stripe(view(), block / stripe_blocks_,
                              static_cast<uint32_t>(block % stripe_blocks_), old);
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
  pool_.note_client_request();
  const Status status = co_await put(range, data.data());
  cache_.note_write();
  co_return status;
}

ByteRange ArrayVolume::with_rest_of_last_stripe(ByteRange range) const {
  const uint64_t end = end_stripe() * stripe_size();
  if (range.end() == size() && range.offset <= end - stripe_size())
    range.length = end - range.offset;
  return range;
}

Task<Status> ArrayVolume::zero(ByteRange range, Zeroing how) {
  // The volume must not grow into the rest of a stripe that is being freed.
  const bool releases = how == Zeroing::release;
  const uint64_t held = releases ? with_rest_of_last_stripe(range).length : range.length;
  const RangeLock::Place place(order_, {range.offset, held});
  while (place.must_wait()) co_await place.change();
  Status status = check(range, Errc::no_space);
  pool_.note_client_request();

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

// With an index, the zeros go through the cache like any write, so that what they replace is kept.
Task<Status> ArrayVolume::release_stripes(uint64_t first, uint64_t end) {
  Status status = co_await pool_.wait_until_writable();
  for (uint64_t stripe = first; status && stripe < std::min(end, end_stripe());) {
    if (!table_.may_trim_directly(state())) {
      stripe = co_await table_.next_data(view(), stripe, end);
      if (stripe >= std::min(end, end_stripe())) break;
      const uint64_t block = stripe++ * stripe_blocks_;
      status = co_await put_blocks(block, std::min(stripe_blocks_, size() / kBlockSize - block),
                                   nullptr);
      continue;
    }
    const StripeRun run = run_from(state().record.homes, stripe);
    const uint64_t stop = run.first + std::min(run.count, std::min(end, end_stripe()) - stripe);
    const uint64_t busy = std::min(pool_.session()->written().next_written(run.first, stop),
                                   cache_.pending().next_stripe(run.first));
    const uint64_t step_end = std::min(stop, busy + kStripesOfATrimStep);
    const Cache::StripeNews forget = [&](uint64_t home) {
      prefetcher_.forget(view(), home - run.first + stripe);
    };
    const VolumeTable::DirectTrim trim(table_);
    status = co_await cache_.discard(run.first, step_end, forget);
    stripe += step_end - run.first;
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
  Status status = co_await release_stripes(first, end);
  if (status) status = co_await put(head, nullptr);
  if (status) status = co_await put(tail, nullptr);
  co_return status;
}

// Where the last block from `from` on that is not zeros ends; `from` when there is none.
Task<uint64_t> ArrayVolume::end_of_data(uint64_t from) {
  const auto blank = [](const Buffer& block) { return !block.empty() && all_zeros(block.span()); };
  const uint64_t first = from / stripe_size();
  for (uint64_t end = end_stripe();;) {
    // A search for the last stripe before `end` that may hold data.
    uint64_t last = co_await table_.next_data(view(), first, end);
    if (last == end) co_return from;
    while (last + 1 < end) {
      const uint64_t middle = last + (end - last + 1) / 2;
      const uint64_t next = co_await table_.next_data(view(), middle, end);
      if (next < end) {
        last = next;
      } else {
        end = middle;
      }
    }
    Buffers contents(std::min(stripe_blocks_, size() / kBlockSize - last * stripe_blocks_));
    co_await table_.read_stripe(view(), last, 0, contents);
    // Zeros that were written count as data, but not those that a clone or a rollback reads.
    const size_t least = state().record.bases.empty() ? 1 : 0;
    while (contents.size() > least && blank(contents.back())) contents.pop_back();
    if (!contents.empty())
      co_return std::max(from, last * stripe_size() + contents.size() * kBlockSize);
    end = last;
  }
}

// The map says where the data ends, and knows nothing of the cache, the backlog or the intent log.
Task<Status> ArrayVolume::drain_from(uint64_t stripe) {
  const StripeRuns homes = state().record.homes;
  for (StripeRun run; (run = run_from(homes, stripe)).count > 0; stripe += run.count) {
    const Status status = co_await cache_.drain(run.first, run.end());
    if (!status) co_return status;
  }
  co_return co_await flush();
}

Task<Status> ArrayVolume::cut_off(uint64_t new_size, bool force) {
  uint64_t end = new_size;
  if (!force) end = co_await end_of_data(new_size);
  if (end > new_size) {
    co_return fail(Errc::refused,
                   "data is written up to byte {}, past the new size; shrink the file system and "
                   "trim it first, or cut the data off with --force",
                   end);
  }
  const ByteRange cut = with_rest_of_last_stripe({new_size, size() - new_size});
  Status status = co_await release(cut);
  if (status) status = co_await drain_from(new_size / stripe_size());
  co_return status;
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
  Status status = co_await drain_from(kept / stripe_size());
  if (status && new_size < size()) status = co_await cut_off(new_size, force);
  // With no catalog, `main` may grow into the ring's stripe numbers.
  std::optional<Spiller::Pause> pause;
  if (status && !pool_.session()->has_catalog() &&
      new_size > pool_.session()->backlog().area().addresses().offset) {
    pause.emplace(cache_.spiller());
    status = co_await cache_.close_backlog();
  }
  if (status) status = co_await pool_.wait_until_ready();
  if (!status) co_return status;

  const std::string name = state().record.id == 0 ? "the volume" : set_->title(state_->record.name);
  const SetRef set = set_;
  const std::function<Task<Status>()> resize = [&] { return set->resize(state_, new_size); };
  status = co_await table_.reserve(set, resize);
  if (!status) co_return status;
  set->session().report(EventKind::resized,
                        fmt::format("{} now holds {}", name, format_size(new_size)),
                        state().record.name);
  co_return Status();
}

}  // namespace nmraid
