#pragma once

#include "array/index/volume_set.h"

namespace nmraid {

// Frees some of a volume's emptiest packs by moving their blocks together. It works on a full array
// too, and reads the whole index, so it is a last resort.
Task<Status> compact_packs(SetRef set, StateRef volume);

}  // namespace nmraid
