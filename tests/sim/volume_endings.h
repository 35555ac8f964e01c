#pragma once

#include "sim/volume_admin.h"

namespace nmraid::sim {

// Ends the life of a sound array with many volumes. Its figures must be the same after a restart.
// Then it meets a disaster, or everything is destroyed and all room must come back.
void end_volumes(World& world, Tenants& volumes, VolumeAdmin& admin);

}  // namespace nmraid::sim
