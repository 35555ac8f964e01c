#include "array/pool/api/backlog.h"

#include <algorithm>
#include <map>

#include "base/result.h"
#include "format/map_page.h"

namespace nmraid {

Backlog::Places::const_iterator Backlog::first_from(uint64_t block) const {
  return std::ranges::lower_bound(places_, block, {}, &Place::block);
}

// The ring has far fewer than 2^32 blocks.
uint64_t Backlog::block_in_ring(const Place& place) const {
  const uint64_t first = tail_ * area_.stripe_blocks;
  return first + (place.in_ring - static_cast<uint32_t>(first));
}

size_t Backlog::run_of(const Place& place) const {
  const uint64_t position = block_in_ring(place) / area_.stripe_blocks;
  return std::ranges::upper_bound(runs_, position, {}, &Run::position) - runs_.begin() - 1;
}

Backlog::Entry Backlog::entry_of(const Place& place) const {
  const Run& run = runs_[run_of(place)];
  const uint64_t position = block_in_ring(place) / area_.stripe_blocks;
  const auto index = static_cast<uint32_t>(block_in_ring(place) % area_.stripe_blocks);
  const auto kind =
      position == run.position ? static_cast<Entry::Kind>(index) : Entry::Kind::stored;
  return {place.block(), run.era, kind, position, index};
}

bool Backlog::holds_any(uint64_t stripe, uint32_t first, uint32_t count) const {
  if (empty()) return false;
  const uint64_t block = stripe * area_.stripe_blocks + first;
  const auto next = first_from(block);
  return next != places_.end() && next->block() < block + count;
}

uint64_t Backlog::next_stripe(uint64_t stripe) const {
  if (empty() || stripe >= area_.stripes.first) return kAllStripes;
  const auto next = first_of(stripe);
  return next == places_.end() ? kAllStripes : stripe_of(*next);
}

std::vector<Backlog::Entry> Backlog::entries_of(uint64_t stripe, Eras eras) const {
  std::vector<Entry> entries;
  if (empty()) return entries;
  for (auto next = first_of(stripe); next != places_.end() && stripe_of(*next) == stripe; ++next) {
    if (const Entry entry = entry_of(*next); eras.has(entry.era)) entries.push_back(entry);
  }
  return entries;
}

uint64_t Backlog::count_of(uint64_t stripe, Eras eras) const {
  if (empty()) return 0;
  if (eras.from > 0 || eras.before != kPresent) return entries_of(stripe, eras).size();
  return first_of(stripe + 1) - first_of(stripe);
}

std::vector<uint64_t> Backlog::blocks_at(const RangeSet& addresses) const {
  std::vector<uint64_t> blocks;
  if (!addresses.overlaps(area_.addresses())) return blocks;
  for (auto place = places_.begin(); place != places_.end(); ++place) {
    if (place + 1 != places_.end() && place[1].block() == place->block()) continue;
    const Entry entry = entry_of(*place);
    const uint64_t block = area_.stripe_at(entry.position) * area_.stripe_blocks + entry.index;
    if (entry.kind == Entry::Kind::stored && addresses.overlaps({block * kBlockSize, kBlockSize}))
      blocks.push_back(entry.block);
  }
  return blocks;
}

void Backlog::add(const BacklogList& list, Duration now) {
  const uint64_t span = area_.stripe_blocks;
  Run& run = runs_.emplace_back(head_, list.era, now);
  const auto before = static_cast<ptrdiff_t>(places_.size());
  const auto note = [&](uint64_t block, uint64_t offset) {
    if (record_.revoked_before(block / span) > run.position) return;
    places_.push_back({static_cast<uint32_t>(block), static_cast<uint32_t>(block >> 32),
                       static_cast<uint32_t>(run.position * span + offset)});
    ++run.entries;
  };
  for (size_t i = 0; i < list.stored.size(); ++i) note(list.stored[i], span + i);
  for (const uint64_t block : list.trimmed)
    note(block, static_cast<uint64_t>(Entry::Kind::trimmed));
  for (const uint64_t block : list.zeroed) note(block, static_cast<uint64_t>(Entry::Kind::zeroed));
  if (!list.trimmed.empty() || !list.zeroed.empty())
    std::ranges::sort(places_.begin() + before, places_.end(), {}, &Place::block);
  std::ranges::inplace_merge(places_, places_.begin() + before, {}, &Place::block);
  head_ += list.stripes(span);
  last_era_ = std::max(last_era_, list.era);
  drop_replaced();
  on_resize_(count() * kBytesOfAnEntry);
}

void Backlog::drop_replaced() {
  auto kept = places_.begin();
  for (auto place = places_.begin(); place != places_.end(); ++place) {
    const auto next = std::next(place);
    if (next != places_.end() && next->block() == place->block() &&
        runs_[run_of(*next)].era == runs_[run_of(*place)].era) {
      --runs_[run_of(*place)].entries;
    } else {
      *kept++ = *place;
    }
  }
  places_.erase(kept, places_.end());
}

void Backlog::abandon(bool news) {
  abandoned_.insert({head_++, 1});
  incomplete_ = incomplete_ || news;
}

// Each revocation reaches to the nearest stripes that stay, so a sweep in order needs few steps.
std::vector<BacklogStep> Backlog::steps_without(const std::set<uint64_t>& stripes,
                                                uint64_t tail) const {
  std::map<uint64_t, uint64_t> steps;
  for (const BacklogStep& step : record_.steps) steps[step.first_stripe] = step.revoked_before;
  for (auto next = stripes.begin(); next != stripes.end();) {
    const auto first = first_of(*next);
    const uint64_t from = first == places_.begin() ? 0 : stripe_of(first[-1]) + 1;
    uint64_t end = next_stripe(*next);
    while (stripes.contains(end)) end = next_stripe(end + 1);
    if (end != kAllStripes) steps[end] = record_.revoked_before(end);
    steps.erase(steps.lower_bound(from), steps.lower_bound(end));
    steps[from] = head_;
    next = stripes.lower_bound(end);
  }
  std::vector<BacklogStep> needed;
  for (const auto& [first_stripe, position] : steps) {
    const uint64_t before = position > tail ? position : 0;
    if (before != (needed.empty() ? 0 : needed.back().revoked_before))
      needed.push_back({first_stripe, before});
  }
  return needed;
}

Backlog::Revision Backlog::revision() const {
  std::vector<uint64_t> going(runs_.size());
  for (const uint64_t stripe : at_home_) {
    require(has(stripe), "only what is here is revoked");
    std::for_each(first_of(stripe), first_of(stripe + 1),
                  [&](const Place& place) { ++going[run_of(place)]; });
  }
  size_t first = 0;
  while (first < runs_.size() && runs_[first].entries == going[first]) ++first;
  const uint64_t tail = first == runs_.size() ? head_ : runs_[first].position;

  Revision revision{{record_.id, tail, steps_without(at_home_, tail)}, at_home_};
  for (const ByteRange range : abandoned_.ranges()) {
    if (range.end() > tail) revision.record.abandoned.push_back({range.offset, range.length});
  }
  return revision;
}

void Backlog::install(const Revision& revision) {
  const std::set<uint64_t>& stripes = revision.stripes;
  if (!stripes.empty()) {
    const auto first = places_.begin() + (first_of(*stripes.begin()) - places_.cbegin());
    const auto end = places_.begin() + (first_of(*stripes.rbegin() + 1) - places_.cbegin());
    const auto goes = [&](const Place& place) {
      if (!stripes.contains(stripe_of(place))) return false;
      --runs_[run_of(place)].entries;
      return true;
    };
    places_.erase(std::remove_if(first, end, goes), end);
  }
  for (const uint64_t stripe : stripes) at_home_.erase(stripe);
  tail_ = revision.record.tail;
  for (; !runs_.empty() && runs_.front().position < tail_; runs_.pop_front())
    require(runs_.front().entries == 0, "the ring is freed only from its tail");
  if (tail_ > 0) abandoned_.erase({0, tail_});
  incomplete_ = false;
  on_resize_(count() * kBytesOfAnEntry);
}

}  // namespace nmraid
