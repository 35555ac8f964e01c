#include "array/pool/placement/space.h"

#include <algorithm>

namespace nmraid {

using Rank = Group::Rank;

bool Group::all_online(const Roster& roster) const {
  return std::ranges::all_of(regions, [&](Region region) { return roster.online(region.seat); });
}

bool short_of_seats(const Roster& roster, const Manifest& manifest) {
  const auto away = std::ranges::count_if(manifest.seats, [&](const SeatRecord& seat) {
    return seat.use == SeatUse::open && !roster.online(seat.id);
  });
  return away > manifest.shape.tolerance();
}

std::shared_ptr<const StripeLayout> Space::layout(const Shape& shape) const {
  auto& layout = layouts_[shape];
  if (!layout) layout = std::make_shared<StripeLayout>(context_.geometry(), shape);
  return layout;
}

Group& Space::insert(GroupRecord record) {
  auto group = std::make_shared<Group>(Group{std::move(record)});
  group->layout = layout(group->shape);
  group->taken.resize(group->layout->slots_per_group);
  for (const Region& region : group->regions) {
    group->starts.push_back(context_.geometry().region_start(region.number));
  }
  return *(groups_[group->id] = group);
}

bool Space::occupy(const Group& group) {
  slots_ += group.taken.size();
  ++groups_by_shape_[group.shape];
  bool disjoint = true;
  for (const Region& region : group.regions) {
    disjoint = taken_regions_[region.seat].insert(region.number).second && disjoint;
  }
  return disjoint;
}

void Space::load_group(const GroupRecord& record) {
  if (record.id == 0 || record.id >= kGroupIdLimit || groups_.contains(record.id)) return;
  std::set<SeatId> seats;
  for (const Region& region : record.regions) {
    const auto seat = std::ranges::find(manifest_.seats, region.seat, &SeatRecord::id);
    if (seat != manifest_.seats.end() && region.number < seat->regions) seats.insert(region.seat);
  }
  // The log may name groups on seats that have left since. Slots in them fail to load.
  if (seats.size() != record.regions.size() || seats.size() != record.shape.width()) return;
  if (StripeLayout::problem(context_.geometry(), record.shape)) return;
  insert(record);
  next_group_ = std::max(next_group_, record.id + 1);
}

bool Space::load_slot(SlotId slot) {
  const std::optional<Slot> found = find(slot);
  if (!found || found->group->taken[found->index]) return false;
  take(slot);
  return true;
}

bool Space::finish_loading() {
  std::erase_if(groups_, [](const auto& entry) { return entry.second->used == 0; });
  bool disjoint = true;
  for (const auto& [id, group] : groups_) disjoint = occupy(*group) && disjoint;
  return disjoint;
}

std::optional<Slot> Space::find(SlotId slot) const {
  const auto found = groups_.find(group_of(slot));
  if (found == groups_.end() || index_of(slot) >= found->second->taken.size()) return {};
  return Slot{found->second, index_of(slot)};
}

std::vector<Shape> Space::shapes() const {
  std::vector<Shape> all;
  for (const auto& [shape, groups] : groups_by_shape_) {
    if (shape != manifest_.shape) all.push_back(shape);
  }
  all.push_back(manifest_.shape);
  return all;
}

// A run saves seeks. It is limited, so that a sparse member grows by no more than that beyond its
// need.
bool Space::can_run_on(SeatId seat) const {
  constexpr uint64_t kLongestRun = 256 * kMiB;
  const auto run = runs_.find(seat);
  const auto record = std::ranges::find(manifest_.seats, seat, &SeatRecord::id);
  if (run == runs_.end() || record == manifest_.seats.end()) return false;
  const auto [first, end] = run->second;
  const uint64_t most = std::min<uint64_t>(
      record->regions / 32, kLongestRun / kBlockSize / context_.geometry().region_blocks);
  return end - first < most && end < record->regions && !taken_regions_.at(seat).contains(end);
}

bool Space::has_regions_at_hand() const {
  return !last_seats_.empty() && std::ranges::all_of(last_seats_, [&](SeatId seat) {
    const std::set<uint32_t>& taken = taken_regions_.at(seat);
    return can_run_on(seat) || (!taken.empty() && taken.size() <= *taken.rbegin());
  });
}

// A new run begins at the first free region.
uint32_t Space::next_region(SeatId seat) {
  require(free_regions(seat) > 0, "a new group takes free regions");
  if (!can_run_on(seat)) {
    const std::set<uint32_t>& taken = taken_regions_[seat];
    uint32_t number = 0;
    for (auto next = taken.begin(); next != taken.end() && *next == number; ++next) ++number;
    runs_[seat] = {number, number};
  }
  return runs_[seat].end++;
}

const Group& Space::add_group(const Shape& shape, const std::vector<SeatId>& seats) {
  require(seats.size() == shape.width(), "a group has a seat for each strip");
  GroupRecord record{next_group_++, shape, {}};
  for (const SeatId seat : seats) record.regions.push_back({seat, next_region(seat)});
  last_seats_ = seats;
  const Group& group = insert(std::move(record));
  occupy(group);
  return group;
}

Slot Space::take(SlotId slot) {
  const std::shared_ptr<Group>& group = groups_.at(group_of(slot));
  require(!group->taken[index_of(slot)], "a slot holds one stripe");
  group->taken[index_of(slot)] = true;
  ++group->used;
  ++used_slots_;
  taken_ += digest_of(slot);
  return {group, index_of(slot)};
}

void Space::release(SlotId slot) {
  const auto found = groups_.find(group_of(slot));
  if (found == groups_.end()) return;
  Group& group = *found->second;
  require(group.taken[index_of(slot)], "a slot is released once");
  group.taken[index_of(slot)] = false;
  --used_slots_;
  taken_ -= digest_of(slot);
  if (--group.used > 0) return;
  for (const Region& region : group.regions) taken_regions_[region.seat].erase(region.number);
  slots_ -= group.taken.size();
  if (--groups_by_shape_[group.shape] == 0) groups_by_shape_.erase(group.shape);
  groups_.erase(found);
}

void Space::vacate(SlotId id) {
  const std::optional<Slot> slot = find(id);
  if (!slot) return;
  for (uint32_t strip = 0; strip < slot->layout().width(); ++strip) {
    roster_.note_unused(slot->seat(strip), slot->bytes_of(strip));
  }
  release(id);
}

bool Space::misplaced(const Group& group) const {
  return group.shape != manifest_.shape || std::ranges::any_of(group.regions, [&](Region region) {
           return use_of(region.seat) != SeatUse::open;
         });
}

void Space::set_draining(const std::vector<uint64_t>& ids) {
  for (const auto& [id, group] : groups_) group->draining = false;
  for (const uint64_t id : ids) groups_.at(id)->draining = true;
}

Rank Space::rank(const Group& group) const {
  if (group.draining) return Rank::draining;
  if (misplaced(group)) return Rank::misplaced;
  return group.all_online(roster_) ? Rank::good : Rank::degraded;
}

SeatUse Space::use_of(SeatId seat) const {
  return record_of(seat).use;
}

const SeatRecord& Space::record_of(SeatId seat) const {
  const auto record = std::ranges::find(manifest_.seats, seat, &SeatRecord::id);
  require(record != manifest_.seats.end(), "the seat exists");
  return *record;
}

uint64_t Space::free_regions(SeatId seat) const {
  const auto taken = taken_regions_.find(seat);
  return record_of(seat).regions - (taken == taken_regions_.end() ? 0 : taken->second.size());
}

RegionCounts Space::free_regions(SeatUse worst) const {
  RegionCounts free(std::ranges::max(manifest_.seats, {}, &SeatRecord::id).id + 1);
  for (const SeatRecord& seat : manifest_.seats) {
    if (seat.use <= worst) free[seat.id] = free_regions(seat.id);
  }
  return free;
}

uint64_t Space::capacity(const Shape& shape, unsigned spare_room,
                         const std::vector<SeatId>& without) const {
  RegionCounts regions;
  for (const SeatRecord& seat : manifest_.seats) {
    if (seat.use != SeatUse::leaving && std::ranges::count(without, seat.id) == 0)
      regions.push_back(seat.regions);
  }
  return volume_capacity(context_.geometry(), *layout(shape), regions, spare_room);
}

int Space::margin_of_new_group(int working_seats) const {
  const Shape& shape = manifest_.shape;
  return static_cast<int>(shape.tolerance()) -
         std::max(0, static_cast<int>(shape.width()) - working_seats);
}

int Space::margin(SeatHealth lost, const Member* without) const {
  std::vector<bool> gone(Manifest::kMaxMembers);
  int working = 0;
  for (const SeatRecord& seat : manifest_.seats) {
    gone[seat.id] = roster_.health(seat.id, without) >= lost;
    if (!gone[seat.id]) ++working;
  }
  if (groups_.empty()) return margin_of_new_group(working);
  int least = Manifest::kMaxMembers;
  for (const auto& [id, group] : groups_) {
    const auto count = std::ranges::count_if(
        group->regions, [&](const Region& region) { return gone[region.seat]; });
    least = std::min(least, static_cast<int>(group->shape.tolerance()) - static_cast<int>(count));
  }
  return least;
}

int Space::margin_after_move(SeatHealth lost, WhatIf change) const {
  const auto staying = std::ranges::count_if(manifest_.seats, [&](const SeatRecord& seat) {
    return seat.use != SeatUse::leaving && seat.id != change.seat_leaving &&
           roster_.health(seat.id, change.member_gone) < lost;
  });
  return margin_of_new_group(static_cast<int>(staying));
}

unsigned Space::can_lose() const {
  const auto weak = std::ranges::count_if(manifest_.seats, [&](const SeatRecord& seat) {
    return seat.use == SeatUse::open && roster_.health(seat.id) != SeatHealth::complete;
  });
  const int for_new = static_cast<int>(manifest_.shape.tolerance()) - static_cast<int>(weak);
  const int least =
      std::min({for_new, margin(SeatHealth::damaged), margin_after_move(SeatHealth::damaged)});
  return static_cast<unsigned>(std::max(0, least));
}

}  // namespace nmraid
