#include "array/api/extract.h"

#include <fmt/ranges.h>
#include <numeric>

#include "array/index/view_reader.h"
#include "array/pool/assembly/load.h"
#include "array/pool/assembly/store_session.h"
#include "base/range_set.h"

namespace nmraid {
namespace {

constexpr uint64_t kMemory = 256 * kMiB;
constexpr size_t kStripesExtractedAtOnce = 16;
// A dying disk may take long over a sector, and there is no other to turn to.
constexpr Duration kLongestRead = std::chrono::minutes(5);

Task<> read_stripe(VolumeSet& set, View view, uint64_t stripe, uint64_t size, Buffers& contents) {
  std::vector<uint32_t> blocks(
      std::min(set.stripe_blocks(), size / kBlockSize - stripe * set.stripe_blocks()));
  std::iota(blocks.begin(), blocks.end(), 0);
  std::set<uint64_t> unreadable;
  ViewReader reader(set, unreadable);
  contents = co_await reader.read(view, stripe, std::move(blocks));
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

Task<Result<ExtractReport>> copy_out(VolumeSet& set, View view, uint64_t size,
                                     const ExtractSink& sink) {
  const Label& label = set.session().label();
  ExtractReport report{label.name, to_string(label.array), size, 0, {}};
  if (const Status status = sink.begin(report.size); !status) co_return status.error();
  RangeSet lost;
  std::set<uint64_t> unreadable;
  ViewReader reader(set, unreadable);
  const uint64_t end = divide_up(size, label.geometry.stripe_size());
  for (uint64_t cursor = 0; cursor < end;) {
    std::map<uint64_t, Buffers> stripes;
    for (; cursor < end && stripes.size() < kStripesExtractedAtOnce; ++cursor) {
      cursor = co_await reader.next_data(view, cursor, end);
      if (cursor < end) stripes[cursor] = {};
    }
    TaskGroup group(set.runtime());
    for (auto& [stripe, contents] : stripes)
      group.start(read_stripe(set, view, stripe, size, contents));
    co_await group.join();
    for (const auto& [stripe, contents] : stripes) {
      const Status status =
          deliver(stripe * label.geometry.stripe_size(), contents, sink, lost, report.copied);
      if (!status) co_return status.error();
    }
  }
  report.lost = lost.ranges();
  co_return report;
}

Task<Result<ExtractReport>> extract_view(Runtime& runtime, SessionRef session,
                                         const VolumeName& name, const ExtractSink& sink) {
  Result<CatalogPages> catalog = co_await CatalogPages::read(runtime, *session);
  const bool catalog_lost = !catalog;
  if (catalog_lost && name.text() != kMainVolume) co_return catalog.error();
  if (catalog_lost) catalog = CatalogPages::of_main_alone(*session);
  WriteCache no_writes(Buffer::zeroed(4 * kBlockSize), session->label().geometry.stripe_blocks);
  VolumeSet::Parts parts{
      runtime, session, no_writes, MemoryPlan(kMemory).index, [] { return false; }, [] {}};
  VolumeSet set(std::move(parts), std::move(*catalog));

  std::vector<std::string> names;
  names.reserve(set.names().size());
  for (const auto& [known, id] : set.names()) names.push_back(known);
  const StateRef volume = set.find(name.volume);
  const MarkRecord* mark = volume ? volume->find_mark(name.mark) : nullptr;
  if (!volume || (!name.mark.empty() && (mark == nullptr || mark->bookmark))) {
    co_return fail(Errc::not_found, "there is no volume or snapshot {}; the volumes are: {}",
                   set.title(name.text()), fmt::join(names, ", "));
  }
  const View view{volume, mark == nullptr ? kPresent : mark->era};
  const uint64_t size = mark == nullptr ? volume->record.size : mark->size;
  Result<ExtractReport> report = co_await copy_out(set, view, size, sink);
  if (!report) co_return report;
  report->catalog_lost = catalog_lost;
  report->volumes = names;
  co_return report;
}

}  // namespace

Task<Result<ExtractReport>> extract_array(Runtime& runtime, std::vector<Candidate> members,
                                          ExtractSink sink, VolumeName name) {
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
    const bool incomplete = loaded->replayed.broken || loaded->store->recovered.incomplete() ||
                            loaded->store->backlog.incomplete();
    if (incomplete)
      log_warning("part of the log is unreadable, so the latest writes may be missing");
    result =
        co_await extract_view(runtime, std::make_shared<StoreSession>(loaded->store), name, sink);
    if (result) result->log_incomplete = incomplete;
  } else {
    result = loaded.error();
  }
  for (const DriveRef& drive : drives) drive->close();
  co_return result;
}

}  // namespace nmraid
