// Finding a slot:
//   1. Refuse a client if only the kept room is left.
//   2. Go on in the group of the last slot, while it has a free one and has got no worse.
//   3. Else take a new lasting group in regions that are at hand, a group that is at least half
//      empty, any new lasting group, or any free slot: first on seats that are all online, and
//      then on others.
//   4. Only a stripe that has nowhere else to go gets a slot that the mover must clear again.
//
// Invariants: there is always room to empty one group. A new group has no more seats that are
// behind or absent than its shape can lose.

#include "array/pool/placement/allocator.h"

#include <algorithm>

#include "array/pool/placement/capacity.h"
#include "base/checksum.h"

namespace nmraid {
namespace {

RegionCounts less_one_each(RegionCounts free, const std::vector<SeatId>& seats) {
  for (const SeatId seat : seats) --free[seat];
  return free;
}

}  // namespace

std::optional<Slot> Allocator::allocate(Purpose purpose) {
  std::vector<SlotId> passed;
  std::optional<Slot> slot = take_next(purpose);
  for (; slot && discarding(*slot); slot = take_next(purpose)) passed.push_back(slot->id());
  for (const SlotId id : passed) space_.release(id);
  met_discards_ = !passed.empty();
  for (uint32_t strip = 0; slot && strip < slot->layout().width(); ++strip) {
    roster_.note_reused(slot->seat(strip), slot->bytes_of(strip));
  }
  return slot;
}

bool Allocator::discarding(const Slot& slot) const {
  for (uint32_t strip = 0; strip < slot.layout().width(); ++strip) {
    if (roster_.discarding(slot.seat(strip), slot.bytes_of(strip))) return true;
  }
  return false;
}

std::optional<Slot> Allocator::take_next(Purpose purpose) {
  if (purpose != Purpose::move && space_.free_slots() <= kLeastReserve * kept_room()) {
    const uint64_t left = room(space_.free_regions(SeatUse::leaving));
    if (left <= kept_room() || (left <= kLeastReserve * kept_room() && outgrown_old_shape()))
      return {};
  }
  const auto current = space_.groups().find(current_group_);
  const Group* group = current == space_.groups().end() ? nullptr : current->second.get();
  const Rank worst = purpose == Purpose::overwrite ? Rank::degraded : Rank::misplaced;
  if (group != nullptr && space_.rank(*group) <= std::clamp(current_rank_, Rank::degraded, worst)) {
    while (next_index_ < group->taken.size() && group->taken[next_index_]) ++next_index_;
    if (next_index_ < group->taken.size()) return space_.take(make_slot(group->id, next_index_));
  }
  group = pick_group(purpose);
  if (group == nullptr) return {};
  current_group_ = group->id;
  current_rank_ = space_.rank(*group);
  for (next_index_ = 0; group->taken[next_index_];) ++next_index_;
  return space_.take(make_slot(group->id, next_index_));
}

void Allocator::set_draining(const std::vector<uint64_t>& ids) {
  space_.set_draining(ids);
  // The last pass may have made better room than the current group.
  current_rank_ = Rank::good;
}

// Long runs of free slots come first, and scattered ones only when the regions have run out.
const Group* Allocator::pick_group(Purpose purpose) {
  const uint32_t half = (space_.layout(manifest_.shape)->slots_per_group + 1) / 2;
  for (const Rank rank : {Rank::good, Rank::degraded}) {
    const Group* roomy = find_group(rank, half);
    if (roomy != nullptr && !space_.has_regions_at_hand()) return roomy;
    if (const Group* group = make_lasting_group(purpose, rank)) return group;
    if (roomy != nullptr) return roomy;
    if (const Group* group = find_group(rank, 1)) return group;
  }
  if (purpose == Purpose::overwrite) return nullptr;
  if (const Group* group = find_group(Rank::misplaced, 1)) return group;
  for (const SeatUse worst : {SeatUse::open, SeatUse::avoided}) {
    if (const Group* group = make_any_group(purpose, worst)) return group;
  }
  if (purpose == Purpose::move) return make_any_group(purpose, SeatUse::leaving);
  return find_group(Rank::draining, 1);
}

const Group* Allocator::find_group(Rank wanted, uint32_t least_free) const {
  const auto& groups = space_.groups();
  auto next = groups.upper_bound(current_group_);
  for (size_t i = 0; i < groups.size(); ++i, ++next) {
    if (next == groups.end()) next = groups.begin();
    const Group& group = *next->second;
    if (group.free_slots() >= least_free && space_.rank(group) == wanted) return &group;
  }
  return nullptr;
}

// A group that will never have to move: it strands no regions that the reservations will need. The
// seats that are emptiest now are tried first, and then those that will be.
const Group* Allocator::make_lasting_group(Purpose purpose, Rank worst) {
  const Shape& shape = manifest_.shape;
  const uint64_t slots = wanted_slots();
  const RegionCounts now = space_.free_regions(SeatUse::open);
  if (slots_from(now, shape) == 0) return nullptr;
  const Outlook before = outlook();
  RegionCounts later = before.free;
  for (size_t seat = 0; seat < now.size(); ++seat) {
    if (now[seat] == 0) later[seat] = 0;
  }
  for (const RegionCounts& weights : {now, later}) {
    const std::vector<SeatId> seats = pick_seats(shape, weights, worst);
    if (seats.empty()) break;
    const Outlook after{less_one_each(before.free, seats),
                        before.slots + space_.layout(shape)->slots_per_group};
    if (shortfall(after, slots) > shortfall(before, slots)) continue;
    if (const Group* group = make_group(purpose, shape, seats)) return group;
  }
  return nullptr;
}

const Group* Allocator::make_any_group(Purpose purpose, SeatUse worst) {
  RegionCounts weights = space_.free_regions(worst);
  for (const SeatRecord& seat : manifest_.seats) {
    if (weights[seat.id] > 0)
      weights[seat.id] = seat.use == SeatUse::open ? weights[seat.id] + 1 : 1;
  }
  for (const Shape& shape : space_.shapes()) {
    const std::vector<SeatId> seats = pick_seats(shape, weights, Rank::degraded);
    if (seats.empty()) continue;
    if (const Group* group = make_group(purpose, shape, seats)) return group;
  }
  return nullptr;
}

// A group can use up the regions that the kept room counted on, for other seats or for a shape with
// more slots to a group. It is then refused. The slot that a client takes next does not count.
const Group* Allocator::make_group(Purpose purpose, const Shape& shape,
                                   const std::vector<SeatId>& seats) {
  const RegionCounts free = space_.free_regions(SeatUse::leaving);
  const uint64_t after = room(less_one_each(free, seats)) + space_.layout(shape)->slots_per_group;
  const uint64_t least = kept_room() + (purpose == Purpose::move ? 0 : 1);
  if (after < std::min(room(free), least)) return nullptr;
  return &space_.add_group(shape, seats);
}

// The seats with the highest weights above 0, in order of id. Empty when there are too few.
std::vector<SeatId> Allocator::pick_seats(const Shape& shape, const RegionCounts& weights,
                                          Rank worst) const {
  std::vector<SeatId> seats;
  for (const SeatRecord& seat : manifest_.seats) {
    if (weights[seat.id] > 0 && (worst != Rank::good || roster_.online(seat.id))) {
      seats.push_back(seat.id);
    }
  }
  // Ties fall differently for each group, so that a rebuild reads from all members.
  std::ranges::sort(seats, std::greater(), [&](SeatId seat) {
    const auto key = std::bit_cast<std::array<uint8_t, 8>>(space_.next_group() << 16 | seat);
    return std::pair(weights[seat], hash64(key));
  });
  std::vector<SeatId> picked;
  unsigned weak = 0;
  for (const SeatId seat : seats) {
    if (roster_.health(seat) >= SeatHealth::behind && ++weak > shape.tolerance()) continue;
    picked.push_back(seat);
    if (picked.size() < shape.width()) continue;
    std::ranges::sort(picked);
    return picked;
  }
  return {};
}

uint64_t Allocator::slots_from(const RegionCounts& free, const Shape& shape) const {
  return groups_possible(free, shape.width()) * space_.layout(shape)->slots_per_group;
}

uint64_t Allocator::room(const RegionCounts& free) const {
  uint64_t most = 0;
  for (const Shape& shape : space_.shapes()) most = std::max(most, slots_from(free, shape));
  return space_.free_slots() + most;
}

uint64_t Allocator::kept_room() const {
  uint32_t most = space_.layout(manifest_.shape)->slots_per_group;
  for (const auto& [shape, groups] : space_.groups_by_shape()) {
    most = std::max(most, space_.layout(shape)->slots_per_group);
  }
  return most;
}

// Room that only the new shape has must come from the move, and not from the mover's reserve.
bool Allocator::outgrown_old_shape() const {
  const uint64_t used = space_.used_slots() * context_.geometry().stripe_size();
  return std::ranges::any_of(space_.shapes(), [&](const Shape& shape) {
    const uint64_t held = space_.capacity(shape, 0);
    return held <= used && held < space_.capacity(manifest_.shape, 0);
  });
}

uint64_t Allocator::well_placed_room() const {
  uint64_t slots = slots_from(space_.free_regions(SeatUse::open), manifest_.shape);
  for (const auto& [id, group] : space_.groups()) {
    if (!space_.misplaced(*group)) slots += group->free_slots();
  }
  return slots;
}

uint64_t Allocator::open_capacity() const {
  std::vector<SeatId> avoided;
  for (const SeatRecord& seat : manifest_.seats) {
    if (seat.use == SeatUse::avoided) avoided.push_back(seat.id);
  }
  return space_.capacity(manifest_.shape, 0, avoided) / context_.geometry().stripe_size();
}

Allocator::Outlook Allocator::outlook() const {
  Outlook outlook{space_.free_regions(SeatUse::open)};
  for (const auto& [id, group] : space_.groups()) {
    if (!group->draining && !space_.misplaced(*group)) {
      outlook.slots += group->taken.size();
      continue;
    }
    for (const Region& region : group->regions) {
      if (space_.use_of(region.seat) == SeatUse::open) ++outlook.free[region.seat];
    }
  }
  return outlook;
}

uint64_t Allocator::shortfall(uint64_t slots) const {
  return shortfall(outlook(), slots);
}

uint64_t Allocator::shortfall(const Outlook& outlook, uint64_t slots) const {
  const uint64_t stripes = std::min(slots, open_capacity());
  if (stripes == 0) return 0;
  const uint64_t needed = stripes + kLeastReserve * space_.layout(manifest_.shape)->slots_per_group;
  return beyond(needed, outlook.slots + slots_from(outlook.free, manifest_.shape));
}

bool Allocator::holds(uint64_t slots) const {
  return shortfall(slots) == 0 &&
         space_.used_slots() + room(space_.free_regions(SeatUse::avoided)) >= slots + kept_room();
}

bool Allocator::needs(SeatId seat) const {
  RegionCounts free = space_.free_regions(SeatUse::leaving);
  free[seat] = 0;
  return room(free) < kept_room();
}

}  // namespace nmraid
