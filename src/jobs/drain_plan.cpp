#include "jobs/drain_plan.h"

#include <algorithm>

#include "array/capacity.h"

namespace nmraid {
namespace {

// Free slots in the right shape on the right seats.
uint64_t room_for_stripes(const Store& store) {
  std::vector<uint64_t> free;
  for (const SeatRecord& seat : store.manifest.seats) {
    if (seat.use == SeatUse::open) free.push_back(store.space.free_regions(seat.id));
  }
  const auto layout = store.space.layout(store.manifest.shape);
  uint64_t room = groups_possible(free, layout->width()) * layout->slots_per_group;
  for (const auto& [id, group] : store.space.groups()) {
    if (!store.space.misplaced(*group)) room += group->free_slots();
  }
  return room;
}

}  // namespace

Disorder disorder_of(const Store& store) {
  Disorder disorder;
  for (const auto& [id, group] : store.space.groups()) {
    if (!store.space.misplaced(*group)) continue;
    ++disorder.misplaced_groups;
    disorder.misplaced_stripes += group->used;
  }
  disorder.shortfall =
      store.space.shortfall(std::max(store.manifest.size, store.manifest.jobs.wanted_size));
  return disorder;
}

std::vector<uint64_t> groups_to_drain(const Store& store, bool stalled) {
  const Disorder disorder = disorder_of(store);
  uint64_t room = room_for_stripes(store);
  // While a seat was away, new groups may have used up the regions of the others. Moving one of
  // them back into the old groups' free slots gives those regions partners again.
  const bool backing_up = stalled && room == 0;
  const bool rebalancing = disorder.misplaced_groups == 0;
  std::vector<const Group*> candidates;
  for (const auto& [id, group] : store.space.groups()) {
    if (rebalancing || store.space.misplaced(*group) != backing_up)
      candidates.push_back(group.get());
  }
  std::vector<double> free(Manifest::kMaxMembers);
  for (const SeatRecord& seat : store.manifest.seats) {
    free[seat.id] = static_cast<double>(store.space.free_regions(seat.id));
  }
  const auto mean_free = [&](const Group* group) {
    double sum = 0;
    for (const Region& region : group->regions) sum += free[region.seat];
    return sum / static_cast<double>(group->regions.size());
  };

  const bool all_fit = !rebalancing && disorder.misplaced_stripes <= room;
  const uint64_t per_group = store.space.layout(store.manifest.shape)->slots_per_group;
  const size_t most = rebalancing ? divide_up(disorder.shortfall, per_group) : candidates.size();
  std::vector<uint64_t> chosen;
  while (!candidates.empty() && chosen.size() < most) {
    const auto next =
        all_fit ? std::prev(candidates.end()) : std::ranges::min_element(candidates, {}, mean_free);
    const Group& group = **next;
    const uint64_t needed = rebalancing ? per_group : group.used;
    if (needed > room && !chosen.empty()) break;
    room -= std::min(room, needed);
    chosen.push_back(group.id);
    for (const Region& region : group.regions) ++free[region.seat];
    candidates.erase(next);
  }
  return chosen;
}

}  // namespace nmraid
