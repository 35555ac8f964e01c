// Choosing the groups that the mover empties in its next pass. There are two reasons to empty one:
//   - It is misplaced: it has an old shape, or lies on a seat that is being given up.
//   - The free regions lie on too few seats to make the groups that the volume needs. Emptying a
//     group on the fullest seats frees regions where they are lacking. That is balancing.
//
// The choice, in order:
//   1. Balance if no group is misplaced, or if room is about to run out. Otherwise take misplaced
//      groups.
//   2. After two passes that gained nothing, take one group at random for two passes.
//   3. Otherwise take the groups on the fullest seats, as many as there is room for elsewhere.
//
// Invariant: at least one group is chosen, so every pass has something to try. No I/O.

#include "array/pool/jobs/drain_plan.h"

#include <algorithm>

#include "base/checksum.h"

namespace nmraid {
namespace {

using Groups = std::vector<const Group*>;

// Follows the free regions of the open seats through the moves of a pass.
class Forecast {
 public:
  Forecast(const Space& space, unsigned width)
      : space_(space), free_(space.free_regions(SeatUse::open)), width_(width) {}

  // A new group takes its regions before the old one gives any back.
  void make_group() {
    std::vector<uint64_t*> counts;
    for (uint64_t& count : free_) counts.push_back(&count);
    std::ranges::sort(counts, std::greater(), [](const uint64_t* count) { return *count; });
    counts.resize(std::min<size_t>(counts.size(), width_));
    for (uint64_t* count : counts) *count -= std::min<uint64_t>(*count, 1);
  }

  const Group& drain_fullest(Groups& candidates) {
    const auto fullest = std::ranges::min_element(
        candidates, {}, [&](const Group* group) { return mean_free(*group); });
    const Group& group = **fullest;
    candidates.erase(fullest);
    for (const Region& region : group.regions) {
      if (space_.use_of(region.seat) == SeatUse::open) ++free_[region.seat];
    }
    return group;
  }

 private:
  double mean_free(const Group& group) const {
    uint64_t sum = 0;
    for (const Region& region : group.regions) sum += free_[region.seat];
    return static_cast<double>(sum) / static_cast<double>(group.regions.size());
  }

  const Space& space_;
  RegionCounts free_;
  unsigned width_;
};

std::vector<uint64_t> ids_of(const Groups& groups) {
  std::vector<uint64_t> ids;
  for (const Group* group : groups) ids.push_back(group->id);
  return ids;
}

}  // namespace

// At most `most` groups, and at least one, as far as `room` slots take their stripes.
std::vector<uint64_t> DrainPlan::fullest_groups(std::vector<const Group*> candidates, uint64_t room,
                                                size_t most) const {
  Forecast forecast(parts_.space, parts_.manifest.shape.width());
  Groups chosen;
  while (!candidates.empty() && chosen.size() < most) {
    forecast.make_group();
    const Group& group = forecast.drain_fullest(candidates);
    if (group.used > room && !chosen.empty()) break;
    room -= std::min<uint64_t>(room, group.used);
    chosen.push_back(&group);
  }
  return ids_of(chosen);
}

MovesDue DrainPlan::moves_due() const {
  MovesDue due;
  for (const auto& [id, group] : parts_.space.groups()) {
    if (!parts_.space.misplaced(*group)) continue;
    ++due.misplaced_groups;
    due.misplaced_stripes += group->used;
  }
  // The backlog has borrowed slots that nobody has reserved, and may need more to go home.
  const uint64_t needed = parts_.pressure.slots_needed(parts_.space.used_slots());
  due.shortfall = parts_.allocator.shortfall(std::max(parts_.allocator.wanted_slots(), needed));
  return due;
}

bool DrainPlan::outgrows_open_seats() const {
  const uint64_t stripes = parts_.pressure.slots_needed(parts_.space.used_slots());
  return std::ranges::count(parts_.manifest.seats, SeatUse::avoided, &SeatRecord::use) > 0 &&
         std::min(stripes, parts_.reservations.slots()) > parts_.allocator.open_capacity();
}

std::vector<uint64_t> DrainPlan::groups_to_drain(unsigned futile_passes) const {
  const MovesDue due = moves_due();
  const uint64_t room = parts_.allocator.well_placed_room();
  const uint64_t per_group = parts_.space.layout(parts_.manifest.shape)->slots_per_group;
  Groups misplaced;
  Groups well_placed;
  for (const auto& [id, group] : parts_.space.groups()) {
    (parts_.space.misplaced(*group) ? misplaced : well_placed).push_back(group.get());
  }
  // Moving the misplaced stripes uses up room. If less than two groups' worth would be left, and
  // little is left now, balancing may soon have nowhere to put the stripes of a full seat.
  const bool tight =
      due.shortfall > 0 && room < due.misplaced_stripes + 2 * per_group && room < 3 * per_group;
  // When it gains nothing, balancing takes turns with the misplaced groups.
  const bool balancing = misplaced.empty() || (tight && futile_passes % 2 == 0);
  const Groups& candidates = balancing && !well_placed.empty() ? well_placed : misplaced;
  require(!candidates.empty(), "disorder lies in some group");
  if (futile_passes % 4 >= 2) {
    // The fullest group may be the same in every pass, and never find room. Emptying any other
    // changes which regions are free. The commit number stands in for a random one.
    const auto key = std::bit_cast<std::array<uint8_t, 8>>(parts_.journal.last_commit());
    return {candidates[hash64(key) % candidates.size()]->id};
  }
  if (balancing) {
    return fullest_groups(candidates, room, divide_up(due.shortfall, per_group));
  }
  if (due.misplaced_stripes <= room) return ids_of(misplaced);
  return fullest_groups(misplaced, room, misplaced.size());
}

}  // namespace nmraid
