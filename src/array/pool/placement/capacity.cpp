#include "array/pool/placement/capacity.h"

#include <algorithm>
#include <map>
#include <numeric>

namespace nmraid {
namespace {

constexpr uint64_t kRegionsPerReserved = 160;
constexpr size_t kPromisingShapes = 3;

}  // namespace

uint64_t groups_possible(const RegionCounts& regions, unsigned width) {
  uint64_t low = 0;
  uint64_t high = std::accumulate(regions.begin(), regions.end(), uint64_t{0}) / width;
  while (low < high) {
    const uint64_t groups = (low + high + 1) / 2;
    // No seat gives a group more than one region.
    uint64_t usable = 0;
    for (const uint64_t count : regions) usable += std::min(count, groups);
    if (usable >= groups * width) {
      low = groups;
    } else {
      high = groups - 1;
    }
  }
  return low;
}

uint64_t volume_capacity(const Geometry& geometry, const StripeLayout& layout, RegionCounts regions,
                         unsigned spare_room) {
  std::ranges::sort(regions);
  regions.resize(beyond(regions.size(), spare_room));
  for (uint64_t& count : regions)
    count -= std::min(count, std::max(kLeastReserve, count / kRegionsPerReserved));
  const uint64_t stripes = groups_possible(regions, layout.width()) * layout.slots_per_group;
  return std::min(stripes, geometry.max_size() / geometry.stripe_size()) * geometry.stripe_size();
}

std::vector<Shape> promising_shapes(Shape shape, RegionCounts room, unsigned spare_room) {
  std::ranges::sort(room);
  room.resize(beyond(room.size(), spare_room));
  std::multimap<uint64_t, Shape, std::greater<>> by_estimate;
  for (shape.data = 1; shape.width() <= room.size(); ++shape.data) {
    if (shape_problem(shape)) continue;
    by_estimate.emplace(groups_possible(room, shape.width()) * shape.data, shape);
  }
  std::vector<Shape> shapes;
  for (const auto& entry : by_estimate) {
    if (shapes.size() < kPromisingShapes) shapes.push_back(entry.second);
  }
  return shapes;
}

uint64_t with_reserve(uint64_t usable) {
  return usable + std::max(kLeastReserve, divide_up(usable, kRegionsPerReserved - 1));
}

RegionCounts share_regions(const RegionCounts& least, const RegionCounts& most, uint64_t total) {
  const auto filled_to = [&](uint64_t level) {
    RegionCounts shares;
    for (size_t seat = 0; seat < least.size(); ++seat) {
      shares.push_back(std::clamp(level, least[seat], most[seat]));
    }
    return shares;
  };
  uint64_t low = 0;
  for (uint64_t high = total; low < high;) {
    const uint64_t level = (low + high + 1) / 2;
    const RegionCounts shares = filled_to(level);
    if (std::accumulate(shares.begin(), shares.end(), uint64_t{0}) <= total) {
      low = level;
    } else {
      high = level - 1;
    }
  }
  return filled_to(low);
}

}  // namespace nmraid
