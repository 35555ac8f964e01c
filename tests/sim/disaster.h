#pragma once

#include <vector>

#include "array/api/extract.h"
#include "sim/clients.h"
#include "sim/world.h"

namespace nmraid::sim {

// Extracts the volume of a stopped array and checks every block given. Returns what is lost.
ExtractReport extract(World& world);
// The same for any volume or snapshot, which a lost catalog may hide.
Result<ExtractReport> extract(World& world, const VolumeName& name, Model& model);

// Of garbage, nothing can be salvaged.
void rot_all_members(World& world, bool only_garbage);

// Cuts the power to a sound array, and harms it beyond what it can bear. Demands right bytes or an
// error, and that all is whole again once the members return or the lost blocks are overwritten.
void suffer_disaster(World& world, Clients& clients);

}  // namespace nmraid::sim
