#include "array/api/extract.h"

#include <numeric>

#include "array/cache/recovered_read.h"
#include "array/pool/assembly/load.h"
#include "array/pool/assembly/store_session.h"
#include "base/range_set.h"

namespace nmraid {
namespace {

constexpr uint64_t kMemory = 256 * kMiB;
constexpr size_t kStripesExtractedAtOnce = 16;
// A dying disk may take long over a sector, and there is no other to turn to.
constexpr Duration kLongestRead = std::chrono::minutes(5);

Task<> read_stripe(Session& session, uint64_t stripe, Buffers& contents) {
  std::vector<uint32_t> blocks(session.reservations().usable_blocks(stripe));
  std::iota(blocks.begin(), blocks.end(), 0);
  contents = co_await read_uncached(session, stripe, std::move(blocks));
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

Task<Result<ExtractReport>> copy_out(Runtime& runtime, Session& session, const ExtractSink& sink) {
  ExtractReport report{session.label().name,
                       to_string(session.label().array),
                       session.reservations().length_at(0),
                       0,
                       {}};
  if (const Status status = sink.begin(report.size); !status) co_return status.error();
  RangeSet lost;
  for (uint64_t cursor = 0; cursor < session.reservations().end_stripe();) {
    const uint64_t recovered = session.recovered().next_stripe(cursor);
    Result<std::vector<uint64_t>> stripes = std::vector<uint64_t>();
    if (recovered == cursor) {
      stripes->push_back(cursor++);
    } else {
      stripes = co_await session.next_written(
          cursor, std::min(recovered, session.reservations().end_stripe()),
          kStripesExtractedAtOnce);
    }
    if (!stripes) {
      const uint64_t end = std::min(
          {round_up(cursor + 1, kLeafEntries), session.reservations().end_stripe(), recovered});
      for (; cursor < end; ++cursor) {
        lost.insert(session.reservations().range_of(cursor));
      }
      continue;
    }
    std::vector<Buffers> contents(stripes->size());
    TaskGroup group(runtime);
    for (size_t i = 0; i < contents.size(); ++i) {
      group.start(read_stripe(session, (*stripes)[i], contents[i]));
    }
    co_await group.join();
    for (size_t i = 0; i < contents.size(); ++i) {
      const uint64_t offset = (*stripes)[i] * session.label().geometry.stripe_size();
      const Status status = deliver(offset, contents[i], sink, lost, report.copied);
      if (!status) co_return status.error();
    }
  }
  report.lost = lost.ranges();
  co_return report;
}

}  // namespace

Task<Result<ExtractReport>> extract_array(Runtime& runtime, std::vector<Candidate> members,
                                          ExtractSink sink, VolumeName) {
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
    StoreSession session(loaded->store);
    result = co_await copy_out(runtime, session, sink);
    if (result) result->log_incomplete = incomplete;
  } else {
    result = loaded.error();
  }
  for (const DriveRef& drive : drives) drive->close();
  co_return result;
}

}  // namespace nmraid
