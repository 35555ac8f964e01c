#include "array/pool/jobs/seat_sizes.h"

#include <algorithm>
#include <limits>
#include <map>

#include "array/pool/placement/capacity.h"

namespace nmraid {
namespace {

// Never fewer than it has. A member's growth can be used only once it is recorded.
uint64_t regions_with_room(const Store& store, const SeatRecord& seat, bool with_growth) {
  uint64_t size = std::numeric_limits<uint64_t>::max();
  for (const MemberRef& member : store.roster.members_of(seat.id)) {
    const bool present = member->drive && member->drive->is_open();
    const uint64_t now = present ? member->drive->device().size() : member->size;
    size = std::min(size, with_growth ? now : std::min(now, member->size));
  }
  return std::max(seat.regions, store.context.geometry().regions_to_use(size));
}

// Up to the last that a group has.
std::map<SeatId, uint64_t> regions_in_use(const Store& store) {
  std::map<SeatId, uint64_t> used;
  for (const auto& [id, group] : store.space.groups()) {
    for (const Region& region : group->regions) {
      used[region.seat] = std::max<uint64_t>(used[region.seat], region.number + 1);
    }
  }
  return used;
}

// In the order of the manifest's seats.
struct SeatSizes {
  RegionCounts now;
  // What their members have room for, and how much of that the manifest can list.
  RegionCounts most, shares;
};

SeatSizes seat_sizes(const Store& store, bool with_growth) {
  const std::vector<SeatRecord>& seats = store.manifest.seats;
  // Regions may change hands only while no stripe depends on the room that a seat has now.
  const bool settled =
      !store.manifest.jobs.moving &&
      std::ranges::all_of(seats, [](const SeatRecord& seat) { return seat.use == SeatUse::open; });
  std::map<SeatId, uint64_t> used = regions_in_use(store);
  RegionCounts now, kept, most;
  for (const SeatRecord& seat : seats) {
    now.push_back(seat.regions);
    kept.push_back(std::min<uint64_t>(seat.regions, with_reserve(used[seat.id])));
    most.push_back(regions_with_room(store, seat, with_growth));
  }
  const uint64_t listable = store.context.geometry().max_regions();
  RegionCounts shares = share_regions(now, most, listable);
  const RegionCounts even = share_regions(kept, most, listable);
  const auto capacity = [&](const RegionCounts& regions) {
    return volume_capacity(store.context.geometry(), *store.space.layout(store.manifest.shape),
                           regions, store.manifest.spare_room);
  };
  if (settled && capacity(even) > capacity(shares)) shares = even;
  return {now, most, shares};
}

RegionCounts of_staying_seats(const Store& store, const RegionCounts& regions) {
  RegionCounts staying;
  for (size_t i = 0; i < regions.size(); ++i) {
    if (store.manifest.seats[i].use != SeatUse::leaving) staying.push_back(regions[i]);
  }
  return staying;
}

}  // namespace

bool fit_seats_to_members(Store& store) {
  const SeatSizes sizes = seat_sizes(store, false);
  for (size_t i = 0; i < sizes.now.size(); ++i) {
    if (sizes.shares[i] == sizes.now[i]) continue;
    store.keeper.resize_seat(store.manifest.seats[i].id, static_cast<uint32_t>(sizes.shares[i]));
  }
  return sizes.shares != sizes.now;
}

CapacityReport capacity_of(const Store& store) {
  const Manifest& manifest = store.manifest;
  const Geometry& geometry = store.context.geometry();
  const SeatSizes sizes = seat_sizes(store, true);
  const RegionCounts shares = of_staying_seats(store, sizes.shares);
  const auto holds = [&](const Shape& shape, const RegionCounts& regions) {
    return volume_capacity(geometry, *store.space.layout(shape), regions, manifest.spare_room);
  };
  CapacityReport report{.max_size = std::max(manifest.size, holds(manifest.shape, shares))};
  const uint64_t unlisted = holds(manifest.shape, of_staying_seats(store, sizes.most));
  report.at_growth_limit = report.max_size >= geometry.max_size() || unlisted > report.max_size;
  for (const Shape& shape : promising_shapes(manifest.shape, shares, manifest.spare_room)) {
    if (StripeLayout::problem(geometry, shape) ||
        !store.log_areas().take(*store.space.layout(shape))) {
      continue;
    }
    const Layout layout{shape, holds(shape, shares)};
    if (layout.beats(report.max_size) &&
        (!report.better || layout.max_size > report.better->max_size)) {
      report.better = layout;
    }
  }
  return report;
}

}  // namespace nmraid
