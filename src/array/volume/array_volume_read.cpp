#include <algorithm>

#include "array/pool/stripes/plain_read.h"
#include "array/pool/stripes/stripe_fetch.h"
#include "array/pool/stripes/stripe_reader.h"
#include "array/volume/array_volume.h"

namespace nmraid {
namespace {

constexpr size_t kStripesAtOnce = 32;
constexpr uint64_t kMaxPrefetchedTables = 64;
constexpr unsigned kMaxLeavesPerAnswer = 64;

void add_extent(std::vector<Volume::Extent>& extents, uint64_t length, bool hole) {
  if (extents.empty() || extents.back().hole != hole) extents.push_back({0, hole});
  extents.back().length += length;
}

}  // namespace

Status ArrayVolume::check(ByteRange range, Errc code) const {
  if (holder_.stopping) return fail(Errc::stopping, "the array is stopping");
  if (range.offset <= size() && range.length <= size() - range.offset) return {};
  return fail(code, "{} bytes at {} reach past the volume's end", range.length, range.offset);
}

// What the cache lacks now has been committed, so the store has it or something newer.
Task<> ArrayVolume::read_stripe(uint64_t first_block, Buffers& contents) {
  const uint64_t stripe = first_block / stripe_blocks();
  const auto first = static_cast<uint32_t>(first_block % stripe_blocks());
  for (unsigned attempt = 0; attempt < kHaltsToOutlast; ++attempt) {
    cache_.copy_out(stripe, first, contents);
    std::vector<uint32_t> blocks;
    blocks.reserve(contents.size());
    for (uint32_t i = 0; i < contents.size(); ++i) {
      if (contents[i].empty()) blocks.push_back(first + i);
    }
    if (blocks.empty()) co_return;

    const StoreRef store = holder_.store;
    const bool through_log = !store->recovered.empty();
    Buffers found = co_await read_volume_blocks(*store, stripe, blocks);
    const bool complete = std::ranges::none_of(found, &Buffer::empty);
    for (size_t i = 0; i < blocks.size(); ++i) contents[blocks[i] - first] = std::move(found[i]);
    // The log may have been overwritten since the cache took it in.
    if (!complete && through_log && store->recovered.empty()) continue;
    if (complete || !store->stopped()) co_return;
    bool replaced = store != holder_.store;
    if (store->condition.halted()) replaced = co_await holder_.outlast(store);
    if (!replaced) co_return;
  }
}

// Within one stripe. A block that is lost is an empty buffer.
Task<> ArrayVolume::read_runs(uint64_t first_block, uint32_t count, Buffers& runs) {
  const auto first = static_cast<uint32_t>(first_block % stripe_blocks());
  const uint64_t stripe = first_block / stripe_blocks();
  if (!prefetcher_.has(stripe) && !cache_.holds_any(stripe, first, count)) {
    const StoreRef store = holder_.store;
    runs = co_await read_plainly(*store, stripe, first, count);
    // What a halted store cannot give, the next one may.
    if (!runs.empty() && (!store->stopped() || std::ranges::none_of(runs, &Buffer::empty)))
      co_return;
    runs.clear();
  }
  Buffers contents(count);
  if (prefetcher_.has(stripe)) co_await prefetcher_.take(stripe, first, contents);
  co_await read_stripe(first_block, contents);
  for (Buffer& bytes : contents) {
    if (bytes.empty() || runs.empty() || !runs.back().absorb(bytes))
      runs.push_back(std::move(bytes));
  }
}

ReadLog ArrayVolume::log_reads() {
  ReadLog log = read_log_.lock();
  if (!log) read_log_ = log = std::make_shared<ReadLog::element_type>();
  return log;
}

Task<Result<Buffers>> ArrayVolume::read(ByteRange range) {
  if (const ReadLog log = read_log_.lock()) log->push_back(range);
  if (const Status status = check(range, Errc::invalid); !status) co_return status.error();
  if (range.length == 0) co_return Buffers();
  // After a start that has halted, the next may drop the intent log's last record.
  if (!holder_.store->recovered.empty()) {
    const Status ready = co_await holder_.wait_until_ready();
    if (!ready && holder_.store->condition.halted()) co_return ready.error();
  }
  ++holder_.client_requests;
  const uint64_t first = range.offset / kBlockSize;
  const uint64_t end = divide_up(range.end(), kBlockSize);
  const uint64_t span = stripe_blocks();
  prefetcher_.note_read(first, end);
  Buffers runs;
  if (first / span == (end - 1) / span) {
    co_await read_runs(first, static_cast<uint32_t>(end - first), runs);
  } else {
    std::vector<Buffers> stripes((end - 1) / span - first / span + 1);
    TaskGroup group(holder_.runtime);
    uint64_t block = first;
    for (Buffers& part : stripes) {
      const auto count = static_cast<uint32_t>(std::min(end - block, span - block % span));
      group.start(read_runs(block, count, part));
      co_await group.join(kStripesAtOnce);
      block += count;
    }
    co_await group.join();
    for (Buffers& part : stripes) std::ranges::move(part, std::back_inserter(runs));
  }

  uint64_t offset = first * kBlockSize;
  for (const Buffer& run : runs) {
    if (run.empty()) co_return fail(Errc::io, "the block at {} cannot be recovered", offset);
    offset += run.size();
  }
  const uint64_t head = range.offset % kBlockSize;
  const uint64_t tail = offset - range.end();
  if (head > 0) runs.front() = runs.front().slice(head, runs.front().size() - head);
  if (tail > 0) runs.back() = runs.back().slice(0, runs.back().size() - tail);
  co_return std::move(runs);
}

Task<Status> ArrayVolume::prefetch(ByteRange range) {
  if (Status status = check(range, Errc::invalid); !status) co_return status;
  const StoreRef store = holder_.store;
  const uint64_t first = range.offset / stripe_size();
  const uint64_t end =
      std::min(divide_up(range.end(), stripe_size()), first + kMaxPrefetchedTables);
  for (uint64_t stripe = first; stripe < end; ++stripe) co_await store->versions.get(stripe);
  co_return Status();
}

Task<Result<std::vector<Volume::Extent>>> ArrayVolume::extents(ByteRange range) {
  if (const Status status = check(range, Errc::invalid); !status) co_return status.error();
  const StoreRef store = holder_.store;
  const uint64_t end = divide_up(range.end(), stripe_size());
  std::vector<Extent> extents;
  uint64_t offset = range.offset;
  const auto advance = [&](uint64_t stripe, bool hole) {
    const uint64_t stop = std::min(range.end(), stripe * stripe_size());
    if (stop > offset) add_extent(extents, stop - std::exchange(offset, stop), hole);
  };
  for (unsigned leaves = 0; offset < range.end() && leaves < kMaxLeavesPerAnswer; ++leaves) {
    uint64_t stripe = offset / stripe_size();
    // Only the current store knows of what has left the cache.
    if (store != holder_.store) break;
    stripe = std::min({store->map.skip_empty_leaves(stripe), cache_.next_stripe(stripe),
                       store->recovered.next_stripe(stripe), end});
    advance(stripe, true);
    if (stripe == end) break;
    const LeafRef leaf = co_await store->map.leaf(stripe);
    for (const uint64_t stop = std::min(end, (stripe / kLeafEntries + 1) * kLeafEntries);
         stripe < stop; ++stripe) {
      advance(stripe + 1, store == holder_.store && leaf && !leaf->entry(stripe).written() &&
                              !cache_.holds_data(stripe) &&
                              store->recovered.next_stripe(stripe) != stripe);
    }
  }
  if (extents.empty()) extents.push_back({range.length, false});
  co_return extents;
}

}  // namespace nmraid
