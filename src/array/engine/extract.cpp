#include "array/api/extract.h"

#include "array/pool/assembly/load.h"
#include "array/pool/stripes/stripe_fetch.h"
#include "array/pool/stripes/stripe_reader.h"

namespace nmraid {
namespace {

constexpr uint64_t kMemory = 256 * kMiB;
constexpr size_t kStripesAtOnce = 16;
// A dying disk may take long over a sector, and there is no other to turn to.
constexpr Duration kLongestRead = std::chrono::minutes(5);

Task<> read_stripe(Store& store, uint64_t stripe, Buffers& contents) {
  const ByteRange range = store.range_of(stripe);
  contents = co_await read_volume_blocks(
      store, stripe, block_run(0, static_cast<uint32_t>(range.length / kBlockSize)));
}

Status deliver(uint64_t offset, const Buffers& contents, const ExtractSink& sink, RangeSet& lost,
               uint64_t& copied) {
  const uint8_t* const unstored = Buffer::shared_zeros(kBlockSize).data();
  for (size_t next = 0; next < contents.size();) {
    const uint64_t start = offset + next * kBlockSize;
    Buffer run = contents[next++];
    if (run.empty()) lost.insert({start, kBlockSize});
    if (run.empty() || run.data() == unstored) continue;
    while (next < contents.size() && run.absorb(contents[next])) ++next;
    if (Status status = sink.write(start, run); !status) return status;
    copied += run.size();
  }
  return {};
}

Task<Result<ExtractReport>> copy_out(Store& store, const ExtractSink& sink) {
  ExtractReport report{
      store.context.label.name, to_string(store.context.array()), store.manifest.size, 0, {}};
  if (const Status status = sink.begin(report.size); !status) co_return status.error();
  RangeSet lost;
  for (uint64_t cursor = 0; cursor < store.stripes();) {
    const uint64_t logged = store.recovered.next_stripe(cursor);
    Result<std::vector<uint64_t>> stripes = std::vector<uint64_t>();
    if (logged == cursor) {
      stripes->push_back(cursor++);
    } else {
      stripes = co_await store.map.next_written(cursor, std::min(logged, store.stripes()),
                                                kStripesAtOnce);
    }
    if (!stripes) {
      const uint64_t end = std::min({round_up(cursor + 1, kLeafEntries), store.stripes(), logged});
      for (; cursor < end; ++cursor) {
        lost.insert(store.range_of(cursor));
      }
      continue;
    }
    std::vector<Buffers> contents(stripes->size());
    TaskGroup group(store.context.runtime);
    for (size_t i = 0; i < contents.size(); ++i) {
      group.start(read_stripe(store, (*stripes)[i], contents[i]));
    }
    co_await group.join();
    for (size_t i = 0; i < contents.size(); ++i) {
      const uint64_t offset = (*stripes)[i] * store.context.geometry().stripe_size();
      const Status status = deliver(offset, contents[i], sink, lost, report.copied);
      if (!status) co_return status.error();
    }
  }
  report.lost = lost.ranges();
  co_return report;
}

}  // namespace

Task<Result<ExtractReport>> extract_array(Runtime& runtime, std::vector<Candidate> members,
                                          ExtractSink sink) {
  std::vector<DriveRef> drives;
  drives.reserve(members.size());
  for (Candidate& member : members) {
    drives.push_back(std::make_shared<Drive>(runtime, std::move(member), kLongestRead));
  }
  Signal wake(runtime);
  const LoadOptions options{.memory = kMemory, .read_only = true};
  const auto loaded = co_await load_store(runtime, wake, options, drives);
  Result<ExtractReport> result = ExtractReport();
  if (loaded) {
    const bool incomplete = loaded->replayed.broken || loaded->store->recovered.incomplete();
    if (incomplete)
      log_warning("part of the log is unreadable, so the latest writes may be missing");
    result = co_await copy_out(*loaded->store, sink);
    if (result) result->log_incomplete = incomplete;
  } else {
    result = loaded.error();
  }
  for (const DriveRef& drive : drives) drive->close();
  co_return result;
}

}  // namespace nmraid
