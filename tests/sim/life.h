#pragma once

#include <cstdint>

#include "sim/world.h"

namespace nmraid::sim {

inline constexpr uint64_t kCutsPerLife = 20;

// Creates an array, and takes it through kCutsPerLife power cuts and all else that can happen.
// Everything follows from `seed`. A broken promise ends the process.
Tallies live(uint64_t seed);

}  // namespace nmraid::sim
