#include "nbd/block_status.h"

#include <algorithm>

#include "nbd/protocol.h"

namespace nmraid::nbd {
namespace {

std::vector<ContextStatus::Run> dirty_runs(const NbdChanges& changes, uint64_t start) {
  std::vector<ContextStatus::Run> runs;
  uint64_t at = start;
  const auto run_to = [&](uint64_t end, uint32_t flags) {
    end = std::min(end, changes.end);
    if (end <= at) return;
    if (runs.empty() || runs.back().flags != flags) runs.push_back({0, flags});
    runs.back().length += end - at;
    at = end;
  };
  for (const ByteRange& range : changes.ranges) {
    run_to(range.offset, 0);
    run_to(range.end(), kStateDirty);
  }
  run_to(changes.end, 0);
  return runs;
}

}  // namespace

Task<Result<std::vector<ContextStatus>>> block_status(NbdExport& source,
                                                      const NbdAgreement& agreement,
                                                      ByteRange range) {
  std::vector<ContextStatus> contexts;
  if (agreement.allocation_context) {
    const Result<std::vector<Volume::Extent>> extents = co_await source.volume().extents(range);
    if (!extents) co_return extents.error();
    ContextStatus& allocation = contexts.emplace_back();
    allocation.id = kAllocationContextId;
    for (const Volume::Extent& extent : *extents) {
      allocation.runs.push_back({extent.length, extent.hole ? kStateHoleAndZero : 0});
    }
  }
  uint32_t id = kFirstBitmapId;
  for (const std::string& key : agreement.bitmap_keys) {
    const Result<NbdChanges> changes = co_await source.changes(key, range);
    if (!changes) co_return changes.error();
    contexts.push_back({id++, dirty_runs(*changes, range.offset)});
  }
  co_return contexts;
}

}  // namespace nmraid::nbd
