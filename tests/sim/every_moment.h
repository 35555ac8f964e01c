#pragma once

#include <gtest/gtest.h>

#include "sim/volume_rig.h"

namespace nmraid::sim {

// Runs `scene` on new arrays with ever more steps, until it says that what it interrupts had ended.
inline void at_every_moment(const std::function<bool(VolumeRig&, uint64_t steps)>& scene,
                            const Rig::Options& options = array_for_volumes()) {
  for (uint64_t steps = 0;; steps += 1 + steps / 12) {
    SCOPED_TRACE(steps);
    VolumeRig rig(options);
    if (scene(rig, steps) || testing::Test::HasFailure()) return;
    ASSERT_LT(steps, 100'000U);
  }
}

}  // namespace nmraid::sim
