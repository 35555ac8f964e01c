#include "array/volume/range_lock.h"

#include <utility>

#include "base/result.h"

namespace nmraid {

void RangeLock::join(const Place& place) {
  if (const Place* first = std::exchange(alone_, nullptr)) first->entry_ = enter(first->range_);
  place.entry_ = enter(place.range_);
}

RangeLock::Entry* RangeLock::enter(ByteRange range) {
  auto* entry = new (SmallPool::take(sizeof(Entry))) Entry;
  const uint64_t first = range.offset / kBlockSize;
  const uint64_t end = divide_up(range.end(), kBlockSize);
  if (first >= end) return entry;
  auto run = split_at(first);
  if (run != runs_.end() && run->first < end) split_at(end);
  for (; run != runs_.end() && run->first < end; run = runs_.erase(run)) {
    ++steps_;
    run->second.last->behind.emplace_back(*entry);
    ++entry->ahead;
  }
  runs_.emplace_hint(run, first, Run{end, entry});
  entry->runs.push_back(first);
  return entry;
}

// Cuts the run that reaches across `block`, and returns the first run from there on.
RangeLock::Runs::iterator RangeLock::split_at(uint64_t block) {
  const auto next = runs_.lower_bound(block);
  if (next == runs_.begin()) return next;
  Run& before = std::prev(next)->second;
  if (before.end <= block) return next;
  before.last->runs.push_back(block);
  return runs_.emplace_hint(next, block, Run{std::exchange(before.end, block), before.last});
}

void RangeLock::leave(Entry* entry) {
  require(entry->ahead == 0, "a place ends only after its turn has come");
  for (const uint64_t first : entry->runs) {
    ++steps_;
    const auto run = runs_.find(first);
    if (run != runs_.end() && run->second.last == entry) runs_.erase(run);
  }
  for (Entry& next : entry->behind) {
    if (--next.ahead == 0 && next.waiter)
      runtime_.post([handle = next.waiter] { handle.resume(); });
  }
  entry->~Entry();
  SmallPool::give(entry, sizeof(Entry));
}

}  // namespace nmraid
