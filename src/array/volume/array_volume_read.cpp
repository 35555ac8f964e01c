#include <algorithm>

#include "array/volume/array_volume.h"

namespace nmraid {
namespace {

constexpr size_t kStripesAtOnce = 32;
constexpr uint64_t kMaxPrefetchedTables = 64;
constexpr unsigned kMaxStepsPerAnswer = 8192;

void add_extent(std::vector<Volume::Extent>& extents, uint64_t length, bool hole) {
  if (extents.empty() || extents.back().hole != hole) extents.push_back({0, hole});
  extents.back().length += length;
}

}  // namespace

// A volume or a snapshot that is open cannot be destroyed, so every session has it.
void ArrayVolume::follow_session() const {
  set_ = table_.set();
  state_ = set_->find(view().volume);
  // Unless a halt has hidden that its destroy went through.
  if (!state_) state_ = std::make_shared<VolumeState>(pool_.runtime());
}

uint64_t ArrayVolume::size() const {
  const VolumeState& volume = state();
  if (!is_snapshot()) return volume.destroyed() ? 0 : volume.record.size;
  return volume.shows(view().at) ? volume.marks.at(view().at).size : 0;
}

Task<Status> ArrayVolume::flush() {
  return cache_.flush();
}

Status ArrayVolume::check(ByteRange range, Errc code) const {
  if (pool_.stopping()) return fail(Errc::stopping, "the array is stopping");
  if (range.offset <= size() && range.length <= size() - range.offset) return {};
  return fail(code, "{} bytes at {} reach past the volume's end", range.length, range.offset);
}

// Within one stripe. A block that is lost is an empty buffer.
Task<> ArrayVolume::read_runs(uint64_t first_block, uint32_t count, Buffers& runs) {
  const auto first = static_cast<uint32_t>(first_block % stripe_blocks_);
  const uint64_t stripe = first_block / stripe_blocks_;
  const VolumeRecord& record = state().record;
  const StripeRun home = run_from(record.homes, stripe);
  if (!is_snapshot() && record.bases.empty() && home.count > 0 &&
      !prefetcher_.has(view(), stripe) && cache_.is_committed(home.first, first, count)) {
    const SessionRef session = pool_.session();
    runs = co_await session->read_runs(home.first, first, count);
    // What a halted session cannot give, the next one may.
    if (!runs.empty() && (!session->stopped() || std::ranges::none_of(runs, &Buffer::empty)))
      co_return;
    runs.clear();
  }
  Buffers contents(count);
  if (prefetcher_.has(view(), stripe)) co_await prefetcher_.take(view(), stripe, first, contents);
  co_await table_.read_stripe(view(), stripe, first, contents);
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
  if (!pool_.session()->recovered().empty()) {
    const Status ready = co_await pool_.wait_until_ready();
    if (!ready && pool_.session()->halted()) co_return ready.error();
  }
  pool_.note_client_request();
  const uint64_t first = range.offset / kBlockSize;
  const uint64_t end = divide_up(range.end(), kBlockSize);
  const uint64_t span = stripe_blocks_;
  prefetcher_.note_read(readers_, first, end, size() / kBlockSize);
  const uint64_t resizes = state().resizes;
  Buffers runs;
  if (first / span == (end - 1) / span) {
    co_await read_runs(first, static_cast<uint32_t>(end - first), runs);
  } else {
    std::vector<Buffers> stripes((end - 1) / span - first / span + 1);
    TaskGroup group(pool_.runtime());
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

  // After a shrink, the stripes that it has read may be another volume's.
  if (state().resizes != resizes) co_return co_await read(range);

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
  const SessionRef session = pool_.session();
  const StripeRuns homes = state().record.homes;
  const uint64_t first = range.offset / stripe_size();
  const uint64_t end =
      std::min(divide_up(range.end(), stripe_size()), first + kMaxPrefetchedTables);
  for (uint64_t stripe = first; stripe < end; ++stripe)
    co_await session->load_table(run_from(homes, stripe).first);
  co_return Status();
}

Task<Result<std::vector<Volume::Extent>>> ArrayVolume::extents(ByteRange range) {
  if (const Status status = check(range, Errc::invalid); !status) co_return status.error();
  const uint64_t end = divide_up(range.end(), stripe_size());
  std::vector<Extent> extents;
  uint64_t offset = range.offset;
  const auto advance = [&](uint64_t stripe, bool hole) {
    const uint64_t stop = std::min(range.end(), stripe * stripe_size());
    if (stop > offset) add_extent(extents, stop - std::exchange(offset, stop), hole);
  };
  for (unsigned steps = 0; offset < range.end() && steps < kMaxStepsPerAnswer; ++steps) {
    const uint64_t data = co_await table_.next_data(view(), offset / stripe_size(), end);
    advance(data, true);
    const StripeRun home = run_from(state().record.homes, data);
    const uint64_t stop = home.first + std::min(home.count, end - data);
    const uint64_t written =
        pool_.session()->written().next_unwritten(home.first, stop) - home.first;
    advance(data + std::max<uint64_t>(written, 1), false);
  }
  if (extents.empty()) extents.push_back({range.length, false});
  co_return extents;
}

}  // namespace nmraid
