#pragma once

#include "array/index/volume_table.h"

namespace nmraid {

// Finishes in the background what commands have recorded in the catalog: destroys, rollbacks and
// flattening. Until the pool stops.
Task<> run_walks(VolumeTable& table);

// Finds out which snapshots have lost blocks, and mends the catalog. Until the pool stops.
Task<> trace_losses(VolumeTable& table);
// Whether a page of the volume's index is lost. It reads all of a large index only if the pool
// knows of a loss in the keep.
Task<bool> has_lost_pages(SetRef set, StateRef volume);

}  // namespace nmraid
