#include "array/pool/jobs/seat_sizes.h"

#include <algorithm>
#include <limits>
#include <map>

#include "array/pool/placement/capacity.h"

namespace nmraid {

// Never fewer than it has. A member's growth can be used only once it is recorded.
uint64_t SeatSizer::regions_with_room(const SeatRecord& seat, bool with_growth) const {
  uint64_t size = std::numeric_limits<uint64_t>::max();
  for (const MemberRef& member : parts_.roster.members_of(seat.id)) {
    const bool present = member->drive && member->drive->is_open();
    const uint64_t now = present ? member->drive->device().size() : member->size;
    size = std::min(size, with_growth ? now : std::min(now, member->size));
  }
  return std::max(seat.regions, parts_.context.geometry().regions_to_use(size));
}

// Up to the last that a group has.
std::map<SeatId, uint64_t> SeatSizer::regions_in_use() const {
  std::map<SeatId, uint64_t> used;
  for (const auto& [id, group] : parts_.space.groups()) {
    for (const Region& region : group->regions) {
      used[region.seat] = std::max<uint64_t>(used[region.seat], region.number + 1);
    }
  }
  return used;
}

SeatSizer::SeatSizes SeatSizer::seat_sizes(bool with_growth) const {
  const std::vector<SeatRecord>& seats = parts_.manifest.seats;
  // Regions may change hands only while no stripe depends on the room that a seat has now.
  const bool settled =
      !parts_.manifest.jobs.moving &&
      std::ranges::all_of(seats, [](const SeatRecord& seat) { return seat.use == SeatUse::open; });
  std::map<SeatId, uint64_t> used = regions_in_use();
  RegionCounts now, kept, most;
  for (const SeatRecord& seat : seats) {
    now.push_back(seat.regions);
    kept.push_back(std::min<uint64_t>(seat.regions, with_reserve(used[seat.id])));
    most.push_back(regions_with_room(seat, with_growth));
  }
  const uint64_t listable = parts_.context.geometry().max_regions();
  RegionCounts shares = share_regions(now, most, listable);
  const RegionCounts even = share_regions(kept, most, listable);
  const auto capacity = [&](const RegionCounts& regions) {
    return volume_capacity(parts_.context.geometry(), *parts_.space.layout(parts_.manifest.shape),
                           regions, parts_.manifest.spare_room);
  };
  if (settled && capacity(even) > capacity(shares)) shares = even;
  return {now, most, shares};
}

RegionCounts SeatSizer::of_staying_seats(const RegionCounts& regions) const {
  RegionCounts staying;
  for (size_t i = 0; i < regions.size(); ++i) {
    if (parts_.manifest.seats[i].use != SeatUse::leaving) staying.push_back(regions[i]);
  }
  return staying;
}

bool SeatSizer::fit_seats_to_members() const {
  const SeatSizes sizes = seat_sizes(false);
  for (size_t i = 0; i < sizes.now.size(); ++i) {
    if (sizes.shares[i] == sizes.now[i]) continue;
    parts_.keeper.apply(
        edit::ResizeSeat{parts_.manifest.seats[i].id, static_cast<uint32_t>(sizes.shares[i])});
  }
  return sizes.shares != sizes.now;
}

CapacityReport SeatSizer::capacity_of() const {
  const Manifest& manifest = parts_.manifest;
  const Geometry& geometry = parts_.context.geometry();
  const SeatSizes sizes = seat_sizes(true);
  const RegionCounts shares = of_staying_seats(sizes.shares);
  const auto holds = [&](const Shape& shape, const RegionCounts& regions) {
    return volume_capacity(geometry, *parts_.space.layout(shape), regions, manifest.spare_room);
  };
  CapacityReport report{.max_size =
                            std::max(parts_.reservations.bytes(), holds(manifest.shape, shares))};
  const uint64_t unlisted = holds(manifest.shape, of_staying_seats(sizes.most));
  report.at_growth_limit = report.max_size >= geometry.max_size() || unlisted > report.max_size;
  for (const Shape& shape : promising_shapes(manifest.shape, shares, manifest.spare_room)) {
    if (StripeLayout::problem(geometry, shape) ||
        !parts_.keeper.log_areas().take(*parts_.space.layout(shape))) {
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
