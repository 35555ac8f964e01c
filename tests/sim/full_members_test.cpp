// The ways out when the storage under members is full.

#include <gtest/gtest.h>

#include <algorithm>

#include "sim/report.h"
#include "sim/rig.h"

namespace nmraid::sim {

namespace {

using namespace std::chrono_literals;

class FullMembers : public testing::Test {
 protected:
  static constexpr uint64_t kStripe = 4 * kSmallStrip;

  // Leaves a write waiting for room.
  void fill(const std::vector<Disk*>& disks) {
    rig.write(0, filled(1, 8 * kStripe));
    rig.flush();
    for (Disk* disk : disks) disk->ailments.full = true;
    rig.write(8 * kStripe, filled(2, kStripe));
    const Status refused = clock.run("a flush", rig.machine.volume().flush());
    ASSERT_FALSE(refused);
    ASSERT_EQ(refused.error().code, Errc::no_space);
    clock.run_for(20s);
    ASSERT_FALSE(rig.engine().status().write_problem.empty());
  }

  void expect_writes_to_go_on() {
    clock.run_for(10s);
    rig.write(9 * kStripe, filled(3, kStripe));
    rig.flush();
    EXPECT_TRUE(rig.holds(8 * kStripe, filled(2, kStripe)));
    EXPECT_TRUE(rig.holds(7 * kStripe, filled(1, kStripe)));
  }

  Rig rig{small_array(4, 2)};
  Clock& clock = rig.machine.clock;
};

TEST_F(FullMembers, ATrimGivesRoomBack) {
  ASSERT_NO_FATAL_FAILURE(fill(rig.machine.disks()));
  ASSERT_TRUE(rig.trim({kBlockSize, 7 * kStripe - kBlockSize}));
  expect_writes_to_go_on();
  EXPECT_TRUE(rig.holds(kBlockSize, filled(0, 7 * kStripe - kBlockSize)));
}

TEST_F(FullMembers, ATrimTakesTheWriteThatWaitsAway) {
  ASSERT_NO_FATAL_FAILURE(fill({&rig.disk(0)}));
  ASSERT_TRUE(rig.trim({8 * kStripe, kStripe}));
  EXPECT_TRUE(clock.run("a flush", rig.machine.volume().flush()));
}

TEST_F(FullMembers, OneThatHasFoundRoomWhileItHungFailsNoFlush) {
  rig.machine.options.discard = false;
  rig.restart();
  std::vector<Disk*> disks = rig.machine.disks();
  for (Disk* disk : disks) {
    disk->ailments.full = true;
    // The first read is the one that checks on a member without room.
    disk->on_request = [disk](const IoRequest& request) {
      if (request.kind == IoKind::read && std::exchange(disk->ailments.full, false)) disk->hang();
    };
    clock.after(20s, [disk] { disk->wake(); });
  }
  rig.write(0, filled(1));
  const Duration began = clock.now();
  EXPECT_TRUE(clock.run("a flush", rig.machine.volume().flush()));
  EXPECT_GE(clock.now() - began, 19s);
  EXPECT_EQ(rig.engine().status().write_problem, "");
}

// Without discards there is no emergency room, and so the metadata is stuck too.
class StuckMembers : public FullMembers, public testing::WithParamInterface<bool> {
 protected:
  void SetUp() override {
    rig.machine.options.discard = GetParam();
    rig.restart();
  }
};

INSTANTIATE_TEST_SUITE_P(Discards, StuckMembers, testing::Bool());

TEST_P(StuckMembers, TwoCanBeFailedOneAfterTheOther) {
  ASSERT_NO_FATAL_FAILURE(fill({&rig.disk(0), &rig.disk(1)}));
  rig.fail(0);
  rig.fail(1);
  expect_writes_to_go_on();
}

TEST_P(StuckMembers, OneCanBeReplaced) {
  ASSERT_NO_FATAL_FAILURE(fill({&rig.disk(0)}));
  Disk& blank = rig.blank_disk();
  ASSERT_TRUE(
      clock.run("replace", rig.engine().replace(rig.id_of(0), {blank.path, *blank.open()}, false)));
  rig.wait_for_jobs();
  expect_writes_to_go_on();
  EXPECT_EQ(rig.engine().status().can_lose, 2);
}

TEST_F(FullMembers, AnotherCanBeAddedAndTheFullOneRemoved) {
  ASSERT_NO_FATAL_FAILURE(fill({&rig.disk(0)}));
  rig.add(rig.blank_disk());
  ASSERT_TRUE(clock.run("remove", rig.engine().remove(rig.id_of(0))));
  rig.wait_for_jobs();
  expect_writes_to_go_on();
  EXPECT_EQ(rig.engine().status().members.size(), 6);
  EXPECT_EQ(rig.engine().status().can_lose, 2);
}

TEST_F(FullMembers, ARefusedCommandLeavesTheFullOneIn) {
  ASSERT_NO_FATAL_FAILURE(fill({&rig.disk(0)}));
  EXPECT_FALSE(clock.run("remove", rig.engine().remove(rig.id_of(0))));
  Disk& tiny = rig.machine.new_disk(kMiB);
  EXPECT_FALSE(
      clock.run("replace", rig.engine().replace(rig.id_of(0), {tiny.path, *tiny.open()}, false)));
  EXPECT_EQ(rig.engine().status().can_lose, 2);
}

}  // namespace

}  // namespace nmraid::sim
