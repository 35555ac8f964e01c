// Members that run out of room under the intent log hang nothing.

#include <gtest/gtest.h>

#include "sim/report.h"
#include "sim/rig.h"

namespace nmraid::sim {

namespace {

using namespace std::chrono_literals;

// A call that hangs fails the test, since the clock gives none more than an hour.
class FullUnderTheLog : public testing::Test {
 protected:
  // The flush opens the intent log with more than the emergency room can take.
  void flush_onto_full_members(size_t members) {
    rig.write(0, filled(1, 8 * kMiB));
    rig.flush();
    clock.run_for(30s);
    for (size_t i = 0; i < members; ++i) rig.disk(i).ailments.full = true;
    for (uint64_t i = 8; i < 16; ++i) rig.write(i * kMiB, filled(2, 512 * kKiB));
    ASSERT_FALSE(clock.run("a flush", rig.machine.volume().flush()));
    clock.run_for(1500ms);
  }

  Rig rig{{}};
  Clock& clock = rig.machine.clock;
};

TEST_F(FullUnderTheLog, ATrimIsRefusedUntilThereIsRoom) {
  ASSERT_NO_FATAL_FAILURE(flush_onto_full_members(6));
  const Status refused = rig.trim({0, 8 * kMiB});
  ASSERT_FALSE(refused);
  EXPECT_EQ(refused.error().code, Errc::no_space);
  for (Disk* disk : rig.machine.disks()) disk->ailments.full = false;
  clock.run_for(10s);
  EXPECT_TRUE(rig.trim({0, 8 * kMiB}));
  rig.flush();
  EXPECT_TRUE(rig.holds(15 * kMiB, filled(2, 512 * kKiB)));
}

TEST_F(FullUnderTheLog, AStopEndsAndSaysThatWritesAreNotDurable) {
  ASSERT_NO_FATAL_FAILURE(flush_onto_full_members(1));
  EXPECT_FALSE(rig.machine.stop());
}

TEST_F(FullUnderTheLog, TwoMembersCanBeFailed) {
  ASSERT_NO_FATAL_FAILURE(flush_onto_full_members(2));
  rig.fail(0);
  rig.fail(1);
  clock.run_for(10s);
  rig.flush();
  EXPECT_TRUE(rig.holds(15 * kMiB, filled(2, 512 * kKiB)));
}

}  // namespace

}  // namespace nmraid::sim
