#pragma once

#include "array/index/volume_table.h"

namespace nmraid {

// Finishes in the background what commands have recorded in the catalog: destroys, rollbacks and
// flattening. Until the pool stops.
Task<> run_walks(VolumeTable& table);

// Finds out which snapshots have lost blocks, and mends the catalog. Until the pool stops.
Task<> trace_losses(VolumeTable& table);

}  // namespace nmraid
