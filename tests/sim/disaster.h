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
// With damage beyond the parity, a list of the backlog may be unreadable. Then nobody can tell
// which blocks it had, and the array must say so and take no writes until it is forced. Returns
// whether that is the case; the array has then stopped.
bool lost_a_list_of_the_backlog(World& world);

void rot_all_members(World& world, bool only_garbage);

// Cuts the power to a sound array, and harms it beyond what it can bear. Demands right bytes or an
// error, and that all is whole again once the members return or the lost blocks are overwritten.
void suffer_disaster(World& world, Clients& clients);

}  // namespace nmraid::sim
