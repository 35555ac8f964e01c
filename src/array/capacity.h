#pragma once

#include <cstdint>
#include <vector>

#include "format/stripe_layout.h"

namespace nmraid {

// The most groups of `width` that seats with these numbers of regions can form. Taking each group
// from the seats with the most free regions reaches it.
uint64_t groups_possible(const std::vector<uint64_t>& regions, unsigned width);

// The largest volume that such seats hold, after losing the `spare_room` largest. A reserve stays
// free, so that an overwrite finds a slot and a full volume can be reshaped group by group.
uint64_t volume_capacity(const Geometry& geometry, const StripeLayout& layout,
                         std::vector<uint64_t> regions, unsigned spare_room);

}  // namespace nmraid
