#pragma once

#include <cstdint>
#include <vector>

#include "array/api/create.h"
#include "format/geometry.h"

// How large a new array's areas are. They are fixed for life, so they allow for its growth.

namespace nmraid {

// `sizes` are the members'. Refuses members with more regions than any manifest can list.
Result<Geometry> choose_geometry(const CreateOptions& options, const std::vector<uint64_t>& sizes);

// The largest volume that both the map and the manifest can describe, on that many equal members.
uint64_t growth_limit_of(const Geometry& geometry, const CreateOptions& options, size_t members);

}  // namespace nmraid
