#pragma once

#include <cstdint>
#include <vector>

#include "format/stripe_layout.h"

namespace nmraid {

// A number of regions for each seat.
using RegionCounts = std::vector<uint64_t>;

// The regions that every seat keeps beyond the largest volume, at least.
inline constexpr uint64_t kLeastReserve = 2;

// The most groups of `width` that seats with these numbers of regions can form. Taking each group
// from the seats with the most free regions reaches it.
uint64_t groups_possible(const RegionCounts& regions, unsigned width);

// The largest volume that such seats hold, after losing the `spare_room` largest. The reserve lets
// an overwrite find a slot, and a full volume be reshaped group by group. It is on every seat,
// since the next shape may be as wide as the array.
uint64_t volume_capacity(const Geometry& geometry, const StripeLayout& layout, RegionCounts regions,
                         unsigned spare_room);

// Of the shapes that differ from `shape` only in their number of data strips, the few that should
// hold most, by an estimate that builds no code. `room` is each seat's, in any unit.
std::vector<Shape> promising_shapes(Shape shape, RegionCounts room, unsigned spare_room);

// How many regions give a seat at least `usable` beyond its reserve.
uint64_t with_reserve(uint64_t usable);

// Hands out at most `total` regions, as evenly as it can with each seat getting from `least` to
// `most`. The sum of `least` is not above `total`.
RegionCounts share_regions(const RegionCounts& least, const RegionCounts& most, uint64_t total);

}  // namespace nmraid
