#include "array/index/stripe_owners.h"

#include <algorithm>

namespace nmraid {

namespace {

// The others are for the keep.
constexpr size_t kMaxHomeRuns = 48;

}  // namespace

void StripeOwners::list(const std::map<uint32_t, StateRef>& volumes) {
  runs_.clear();
  for (const auto& [id, volume] : volumes) {
    const VolumeRecord& record = volume->record;
    for (const auto& [use, runs] :
         {std::pair(Use::home, &record.homes), std::pair(Use::keep, &record.keep),
          std::pair(Use::trash, &record.trash)}) {
      uint64_t index = 0;
      for (const StripeRun run : *runs) {
        runs_.emplace(run.first, Entry{run.count, {volume.get(), use, index}});
        index += run.count;
      }
    }
  }
}

StripeOwners::Owner StripeOwners::find(uint64_t stripe) const {
  const auto next = runs_.upper_bound(stripe);
  if (next == runs_.begin()) return {};
  const auto& [first, entry] = *std::prev(next);
  if (stripe - first >= entry.count) return {};
  return {entry.first.volume, entry.first.use, entry.first.index + stripe - first};
}

// A leaf of the map that was lost calls all its stripes written, and those are not handed out.
StripeOwners::Supply StripeOwners::supply() const {
  Supply supply;
  const auto add_gap = [&](uint64_t first, uint64_t end) {
    while ((first = written_.next_unwritten(first, end)) < end) {
      supply.free_.push_back({first, written_.next_written(first, end) - first});
      first = supply.free_.back().end();
    }
  };
  uint64_t gap = 0;
  for (const auto& [first, entry] : runs_) {
    add_gap(gap, std::min(first, end_));
    gap = first + entry.count;
  }
  add_gap(gap, end_);
  return supply;
}

bool StripeOwners::Supply::take(StripeRuns& runs, uint64_t count, size_t most_runs, bool from_top) {
  if (count > left()) return false;
  StripeRuns free = free_;
  StripeRuns grown = runs;
  while (count > 0) {
    const auto follows = [&](StripeRun gap) {
      return !grown.empty() && grown.back().end() == gap.first;
    };
    // The gap behind the last run, or the first that takes it all, or else the largest.
    const auto gap = std::ranges::max_element(free, {}, [&](StripeRun it) {
      return std::tuple(it.count > 0 && !from_top && follows(it), std::min(it.count, count),
                        from_top ? it.first : UINT64_MAX - it.first);
    });
    const uint64_t taken = std::min(count, gap->count);
    const StripeRun run{from_top ? gap->end() - taken : gap->first, taken};
    *gap = {from_top ? gap->first : run.end(), gap->count - taken};
    count -= taken;
    if (follows(run)) {
      grown.back().count += taken;
    } else {
      grown.push_back(run);
    }
    if (grown.size() > most_runs) return false;
  }
  free_ = std::move(free);
  runs = std::move(grown);
  return true;
}

bool StripeOwners::Supply::grow_homes(VolumeRecord& volume, uint64_t count) {
  return take(volume.homes, count, kMaxHomeRuns, false);
}

bool StripeOwners::Supply::grow_keep(VolumeRecord& volume, uint64_t count) {
  const size_t most = VolumeRecord::kMaxRuns - kMaxHomeRuns;
  return take(volume.keep, count, beyond(most, volume.trash.size()), true);
}

}  // namespace nmraid
