// At 6+2 a commit carries only the checksums that changed, so a start needs a good copy of the
// table. Random power cuts almost never spoil all eight; these spoil every unflushed block.

#include <gtest/gtest.h>

#include "sim/rig.h"

namespace nmraid::sim {
namespace {

constexpr uint64_t kStripeOfSix = 6 * (16 * kKiB);

// Cuts the power `steps` events after a patch was flushed. False when it was home by then.
bool cut_on_the_way_home(Rig& rig, uint64_t steps) {
  rig.write(0, filled(1, kStripeOfSix));
  rig.restart();
  for (Disk* disk : rig.machine.disks()) disk->ailments.fragile = true;
  rig.write(0, filled(2));
  rig.flush();
  rig.machine.clock.run_steps(steps);
  const bool pending = rig.engine().status().pending > 0;
  rig.machine.crash(Crash::power_cut);
  return pending;
}

bool holds_the_patched_stripe(Rig& rig) {
  const ByteRange rest{kBlockSize, kStripeOfSix - kBlockSize};
  return rig.machine.clock.run("a read", rig.machine.volume().read(rest)) &&
         rig.holds(rest.offset, filled(1, rest.length)) && rig.holds(0, filled(2));
}

Rig::Options six_and_two() {
  return {.shape = {CodeKind::rs, 6, 2},
          .size = 2 * kStripeOfSix,
          .memory = 2 * kMiB,
          .strip_size = 16 * kKiB,
          .log_size = 256 * kKiB,
          .member_size = 16 * kMiB};
}

TEST(Checkpoint, ATableOutlastsACutAtAnyMomentAndTwoMembers) {
  bool pending = true;
  for (uint64_t steps = 0; pending; ++steps) {
    Rig rig(six_and_two());
    pending = cut_on_the_way_home(rig, steps);
    rig.disk(steps % 8).plugged_in = rig.disk((steps + 1) % 8).plugged_in = false;
    ASSERT_TRUE(rig.machine.start()) << steps;
    ASSERT_TRUE(holds_the_patched_stripe(rig)) << steps;
  }
}

TEST(Checkpoint, ATableOutlastsFurtherCutsInTheStartsThatFollow) {
  bool pending = true;
  for (uint64_t steps = 0; pending; steps += 5) {
    Rig rig(six_and_two());
    pending = cut_on_the_way_home(rig, steps);
    std::optional<Status> started;
    for (uint64_t more = 0; !started; more += 5) {
      started = rig.machine.start_or_crash(more, Crash::power_cut);
    }
    ASSERT_TRUE(*started) << steps;
    ASSERT_TRUE(holds_the_patched_stripe(rig)) << steps;
  }
}

}  // namespace
}  // namespace nmraid::sim
