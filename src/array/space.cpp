#include "array/space.h"

#include <algorithm>

#include "array/capacity.h"
#include "base/checksum.h"

namespace nmraid {

using Rank = Group::Rank;

std::shared_ptr<const StripeLayout> Space::layout(const Shape& shape) const {
  auto& layout = layouts_[shape];
  if (!layout) layout = std::make_shared<StripeLayout>(context_.geometry(), shape);
  return layout;
}

Space::GroupRef Space::make_group(GroupRecord record) const {
  auto group = std::make_shared<Group>(Group{std::move(record)});
  group->layout = layout(group->shape);
  group->taken.resize(group->layout->slots_per_group);
  for (const Region& region : group->regions) {
    group->starts.push_back(context_.geometry().region_start(region.number));
  }
  return group;
}

void Space::load_group(const GroupRecord& record) {
  if (record.id == 0 || groups_.contains(record.id)) return;
  std::set<SeatId> seats;
  for (const Region& region : record.regions) {
    const auto seat = std::ranges::find(manifest_.seats, region.seat, &SeatRecord::id);
    if (seat != manifest_.seats.end() && region.number < seat->regions) seats.insert(region.seat);
  }
  // The log may name groups on seats that have left since. Slots in them fail to load.
  if (seats.size() != record.regions.size() || seats.size() != record.shape.width()) return;
  if (StripeLayout::problem(context_.geometry(), record.shape)) return;
  groups_[record.id] = make_group(record);
  manifest_.next_group = std::max(manifest_.next_group, record.id + 1);
}

bool Space::load_slot(SlotId slot) {
  const auto found = groups_.find(group_of(slot));
  if (found == groups_.end()) return false;
  Group& group = *found->second;
  if (index_of(slot) >= group.taken.size() || group.taken[index_of(slot)]) return false;
  group.taken[index_of(slot)] = true;
  ++group.used;
  ++used_slots_;
  return true;
}

bool Space::finish_loading() {
  std::erase_if(groups_, [](const auto& entry) { return entry.second->used == 0; });
  bool disjoint = true;
  for (const auto& [id, group] : groups_) {
    for (const Region& region : group->regions) {
      disjoint = taken_regions_[region.seat].insert(region.number).second && disjoint;
    }
  }
  return disjoint;
}

std::optional<Slot> Space::find(SlotId slot) const {
  const auto found = groups_.find(group_of(slot));
  if (found == groups_.end() || index_of(slot) >= found->second->taken.size()) return {};
  return Slot{found->second, index_of(slot)};
}

std::optional<Slot> Space::allocate(const Group* leaving) {
  const auto current = groups_.find(current_group_);
  GroupRef group = current == groups_.end() ? nullptr : current->second;
  if (group && rank(*group) <= Rank::degraded) {
    while (next_index_ < group->taken.size() && group->taken[next_index_]) ++next_index_;
    if (next_index_ == group->taken.size()) group = nullptr;
  } else {
    group = nullptr;
  }
  if (!group) {
    group = pick_group(leaving);
    if (!group) return {};
    current_group_ = group->id;
    for (next_index_ = 0; group->taken[next_index_];) ++next_index_;
  }
  group->taken[next_index_] = true;
  ++group->used;
  ++used_slots_;
  return Slot{group, next_index_};
}

// Long runs of free slots come first, and scattered ones only when the regions have run out.
Space::GroupRef Space::pick_group(const Group* leaving) {
  const uint32_t half = (layout(manifest_.shape)->slots_per_group + 1) / 2;
  for (const Rank rank : {Rank::good, Rank::degraded}) {
    if (auto group = find_group(rank, half)) return group;
    if (auto group = create_group(manifest_.shape, rank)) return group;
    if (auto group = find_group(rank, 1)) return group;
  }
  if (auto group = find_group(Rank::misplaced, 1)) return group;
  if (leaving != nullptr) return create_group(leaving->shape, Rank::degraded);
  if (auto group = create_group(manifest_.shape, Rank::misplaced)) return group;
  return find_group(Rank::draining, 1);
}

Space::GroupRef Space::find_group(Rank wanted, uint32_t least_free) const {
  auto next = groups_.upper_bound(current_group_);
  for (size_t i = 0; i < groups_.size(); ++i, ++next) {
    if (next == groups_.end()) next = groups_.begin();
    const GroupRef& group = next->second;
    if (group->free_slots() >= least_free && rank(*group) == wanted) return group;
  }
  return nullptr;
}

std::vector<SeatId> Space::emptiest_seats(const Shape& shape, Rank worst) const {
  std::vector<std::pair<uint64_t, SeatId>> candidates;
  for (const SeatRecord& seat : manifest_.seats) {
    const bool allowed =
        seat.use == SeatUse::open || (seat.use == SeatUse::avoided && worst == Rank::misplaced);
    const uint64_t free = free_regions(seat.id);
    if (allowed && free > 0) candidates.emplace_back(free, seat.id);
  }
  // Ties fall differently for each group. Otherwise the same seats always go together, and when one
  // of them leaves, the regions that its partners get back are too few for any group.
  std::ranges::sort(candidates, std::greater(), [&](const std::pair<uint64_t, SeatId>& candidate) {
    const auto key =
        std::bit_cast<std::array<uint8_t, 8>>(manifest_.next_group << 16 | candidate.second);
    return std::pair(candidate.first, hash64(key));
  });
  std::vector<SeatId> seats;
  unsigned weak = 0;
  for (const auto& [free, seat] : candidates) {
    if (seats.size() == shape.width()) break;
    if (worst == Rank::good && !roster_.online(seat)) continue;
    if (roster_.health(seat) >= SeatHealth::behind && ++weak > shape.tolerance()) continue;
    seats.push_back(seat);
  }
  std::ranges::sort(seats);
  return seats;
}

Space::GroupRef Space::create_group(const Shape& shape, Rank worst) {
  const std::vector<SeatId> seats = emptiest_seats(shape, worst);
  if (seats.size() < shape.width()) return nullptr;
  // Going around a seat that is away must not strand room that the volume needs.
  if (worst == Rank::good && seats != emptiest_seats(shape, Rank::degraded) &&
      shortfall_after(manifest_.size, seats) > shortfall(manifest_.size)) {
    return nullptr;
  }
  GroupRecord record{manifest_.next_group++, shape, {}};
  for (const SeatId seat : seats) {
    std::set<uint32_t>& taken = taken_regions_[seat];
    uint32_t number = 0;
    for (auto next = taken.begin(); next != taken.end() && *next == number; ++next) ++number;
    taken.insert(number);
    record.regions.push_back({seat, number});
  }
  return groups_[record.id] = make_group(record);
}

void Space::release(SlotId slot) {
  const auto found = groups_.find(group_of(slot));
  if (found == groups_.end()) return;
  Group& group = *found->second;
  require(group.taken[index_of(slot)], "a slot is released once");
  group.taken[index_of(slot)] = false;
  --used_slots_;
  if (--group.used > 0) return;
  for (const Region& region : group.regions) taken_regions_[region.seat].erase(region.number);
  groups_.erase(found);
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
  const auto online = [&](Region region) { return roster_.online(region.seat); };
  return std::ranges::all_of(group.regions, online) ? Rank::good : Rank::degraded;
}

SeatUse Space::use_of(SeatId seat) const {
  return std::ranges::find(manifest_.seats, seat, &SeatRecord::id)->use;
}

uint64_t Space::free_regions(SeatId seat) const {
  const auto taken = taken_regions_.find(seat);
  return std::ranges::find(manifest_.seats, seat, &SeatRecord::id)->regions -
         (taken == taken_regions_.end() ? 0 : taken->second.size());
}

uint64_t Space::capacity(const Shape& shape, unsigned spare_room,
                         const std::vector<SeatId>& without) const {
  std::vector<uint64_t> regions;
  for (const SeatRecord& seat : manifest_.seats) {
    if (seat.use != SeatUse::leaving && std::ranges::count(without, seat.id) == 0)
      regions.push_back(seat.regions);
  }
  return volume_capacity(context_.geometry(), *layout(shape), regions, spare_room);
}

uint64_t Space::shortfall(uint64_t size) const {
  return shortfall_after(size, {});
}

uint64_t Space::shortfall_after(uint64_t size, const std::vector<SeatId>& new_group) const {
  std::vector<uint64_t> free;
  for (const SeatRecord& seat : manifest_.seats) {
    if (seat.use == SeatUse::leaving) continue;
    free.push_back(free_regions(seat.id) - std::ranges::count(new_group, seat.id));
  }
  const uint64_t per_group = layout(manifest_.shape)->slots_per_group;
  uint64_t slots = groups_possible(free, manifest_.shape.width()) * per_group;
  if (!new_group.empty()) slots += per_group;
  for (const auto& [id, group] : groups_) slots += group->taken.size();
  const uint64_t needed = divide_up(size, context_.geometry().stripe_size()) + per_group;
  return needed - std::min(needed, slots);
}

int Space::margin(SeatHealth lost) const {
  std::vector<bool> gone(Manifest::kMaxMembers);
  int staying = 0;
  for (const SeatRecord& seat : manifest_.seats) {
    gone[seat.id] = roster_.health(seat.id) >= lost;
    if (!gone[seat.id] && seat.use != SeatUse::leaving) ++staying;
  }
  const Shape& shape = manifest_.shape;
  int least =
      static_cast<int>(shape.tolerance()) - std::max(0, static_cast<int>(shape.width()) - staying);
  for (const auto& [id, group] : groups_) {
    const auto count = std::ranges::count_if(
        group->regions, [&](const Region& region) { return gone[region.seat]; });
    least = std::min(least, static_cast<int>(group->shape.tolerance()) - static_cast<int>(count));
  }
  return least;
}

unsigned Space::can_lose() const {
  const auto weak = std::ranges::count_if(manifest_.seats, [&](const SeatRecord& seat) {
    return seat.use == SeatUse::open && roster_.health(seat.id) != SeatHealth::complete;
  });
  const int for_new = static_cast<int>(manifest_.shape.tolerance()) - static_cast<int>(weak);
  return static_cast<unsigned>(std::max(0, std::min(for_new, margin(SeatHealth::doubtful))));
}

}  // namespace nmraid
