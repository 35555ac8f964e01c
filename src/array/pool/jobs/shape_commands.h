#pragma once

#include <optional>

#include "array/api/engine.h"
#include "array/volume/array_volume.h"

// The admin's changes to shape and size. The store is writable, and no job takes a step meanwhile.

namespace nmraid {

// What a reshape would do, or why it would be refused. No I/O.
Result<ReshapeReport> plan_reshape(const Store& store, const Shape& shape);
Task<Result<ReshapeReport>> reshape_array(Store& store, Shape shape, bool dry_run);
Task<Status> resize_volume(Store& store, ArrayVolume& volume, std::optional<uint64_t> size,
                           bool force, ShrinkCheck check);

}  // namespace nmraid
