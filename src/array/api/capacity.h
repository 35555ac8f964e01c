#pragma once

#include <cstdint>
#include <optional>

#include "nmraid/shape.h"

namespace nmraid {

// A shape, and the largest volume that it gives.
struct Layout {
  Shape shape;
  uint64_t max_size = 0;

  // By enough to be worth the admin's while.
  bool beats(uint64_t other_size) const { return max_size > other_size + other_size / 20; }
};

// What the members could hold, with the sizes that they have now.
struct CapacityReport {
  // What `resize max` gives.
  uint64_t max_size = 0;
  // The members would hold more, but for the growth limit that was set at create.
  bool at_growth_limit = false;
  // Another number of data strips that beats `max_size`, and to which the array can be reshaped.
  std::optional<Layout> better;
};

}  // namespace nmraid
