// Nothing that the array does by itself destroys what an absent member could bring back.

#include <gtest/gtest.h>

#include <algorithm>

#include "sim/editor.h"
#include "sim/report.h"
#include "sim/rig.h"

namespace nmraid::sim {

namespace {

using namespace std::chrono_literals;

// The first strip is ones. Equal strips would have a parity of zeros, which no member has to give.
void write_stripe(Rig& rig, uint64_t offset, uint8_t strips) {
  const Buffer stripe = Buffer::allocate(strips * kSmallStrip);
  for (uint8_t strip = 0; strip < strips; ++strip)
    std::fill_n(stripe.data() + strip * kSmallStrip, kSmallStrip, 1 << strip);
  rig.write(offset, stripe);
}

Task<> try_to_flush(Volume& volume) {
  static_cast<void>(co_await volume.flush());
}

// One member is an old copy and one absent, which is more than the parity covers. The row can be
// decoded all the same, until the absent member's block is no longer zeros.
TEST(AbsentMembers, APatchLeavesNoBlockThatOnlyZerosMadeReadable) {
  constexpr uint64_t kLast = kMiB - 2 * kSmallStrip;
  Rig rig(small_array(2, 1));
  rig.write(kLast, filled(1));
  rig.rest();
  const std::vector<RowBlock> row = rig.row(kLast);
  const Medium old = rig.disk_of(row[0]).medium;
  rig.write(0, filled(9, kLast));
  rig.write(kLast, filled(2));
  rig.rest();
  ASSERT_TRUE(rig.machine.clock.run("limit", rig.engine().limit_jobs(kKiB)));
  rig.machine.crash(Crash::power_cut);
  rig.disk_of(row[0]).medium = old;
  ASSERT_TRUE(rig.machine.start());
  rig.engine().member_gone(row[1].member, "unplugged");
  rig.write(kLast + kSmallStrip, filled(3));
  rig.machine.clock.run_for(10s);
  ASSERT_EQ(rig.engine().status().cache_used, 0U);
  ASSERT_TRUE(rig.machine.clock.run("limit", rig.engine().limit_jobs(0)));
  rig.add(rig.disk_of(row[1]));
  rig.machine.clock.run_for(10s);
  EXPECT_TRUE(rig.holds(kLast, filled(2)));
  EXPECT_TRUE(rig.holds(kLast + kSmallStrip, filled(3)));
}

// A stripe of 4+2, whose first row has a bad sector that nobody has seen.
class UnseenBadSector : public testing::TestWithParam<uint32_t> {
 protected:
  static constexpr uint64_t kStripe = 4 * kSmallStrip;

  static Rig::Options options() {
    Rig::Options chosen = small_array(4, 2);
    chosen.format = GetParam();
    return chosen;
  }

  void SetUp() override {
    rig.run({.writes = true});
    row = rig.row(0);
    hidden = rig.read({0, kBlockSize});
    rig.damage(row[0]);
  }

  void hold_a_write() {
    for (const size_t parity : {4, 5}) rig.engine().member_gone(row[parity].member, "unplugged");
    rig.write(kSmallStrip, filled(7));
    clock.run_for(30s);
    const std::vector<HeldWrites> held = rig.engine().status().held_writes;
    ASSERT_EQ(held.size(), 1);
    EXPECT_EQ(held[0].range.length, kStripe);
    EXPECT_TRUE(
        std::ranges::is_permutation(held[0].members, std::array{row[4].member, row[5].member}));
  }

  Rig rig{options()};
  Clock& clock = rig.machine.clock;
  std::vector<RowBlock> row;
  Buffer hidden;
};

INSTANTIATE_TEST_SUITE_P(Formats, UnseenBadSector, testing::Values(1, 2));

TEST_P(UnseenBadSector, AWriteWaitsUntilAMemberIsBack) {
  ASSERT_NO_FATAL_FAILURE(hold_a_write());
  // Only without an intent log is it in the way of others.
  const Status other = clock.run("a write", rig.machine.volume().write(kStripe, filled(8)));
  EXPECT_EQ(static_cast<bool>(other), GetParam() == 2);
  EXPECT_EQ(static_cast<bool>(clock.run("a flush", rig.machine.volume().flush())), GetParam() == 2);
  EXPECT_TRUE(rig.trim({2 * kStripe, kStripe}));
  rig.add(rig.disk_of(row[4]));
  rig.rest();
  EXPECT_TRUE(rig.engine().status().held_writes.empty());
  EXPECT_TRUE(rig.holds(0, hidden));
  EXPECT_TRUE(rig.holds(kSmallStrip, filled(7)));
}

TEST_P(UnseenBadSector, TheAdminCanGiveTheMembersUp) {
  ASSERT_NO_FATAL_FAILURE(hold_a_write());
  for (const bool give_up : {false, true}) {
    for (const size_t parity : {4, 5}) {
      ASSERT_TRUE(clock.run("fail", rig.engine().fail(row[parity].member, give_up)));
    }
    clock.run_for(5s);
    EXPECT_EQ(rig.engine().status().held_writes.empty(), give_up);
  }
  rig.restart();
  EXPECT_TRUE(rig.holds(kSmallStrip, filled(7)));
  EXPECT_FALSE(clock.run("a read", rig.machine.volume().read({0, kBlockSize})));
}

TEST_P(UnseenBadSector, OverwritingTheLostBlockEndsTheWait) {
  for (const size_t parity : {4, 5}) rig.engine().member_gone(row[parity].member, "unplugged");
  rig.write(kSmallStrip, filled(7));
  clock.run_for(5s);
  ASSERT_EQ(rig.engine().status().held_writes.size(), 1);
  rig.write(0, filled(9));
  rig.rest();
  EXPECT_TRUE(rig.engine().status().volume.lost.empty());
}

// The patch reads only the old block and the parity. Its members go before the log has it, before
// they have its header, or before it is home.
TEST(AbsentMembers, ThatGoAtAnyMomentOfAPatchBringBackAnUnseenBadSector) {
  for (const bool power_cut : {false, true}) {
    for (uint64_t steps = 0; steps < 110; ++steps) {
      Rig::Options options = small_array(4, 2);
      options.format = 1;
      Rig rig(options);
      Clock& clock = rig.machine.clock;
      write_stripe(rig, 0, 4);
      const std::vector<RowBlock> row = rig.row(0);
      rig.damage(row[0]);
      rig.write(kSmallStrip, filled(7));
      rig.machine.spawn_caller(try_to_flush(rig.machine.volume()));
      clock.run_steps(steps);
      for (const size_t parity : {4, 5}) rig.disk_of(row[parity]).unplug();
      if (power_cut) {
        rig.machine.crash(Crash::power_cut);
        ASSERT_TRUE(rig.machine.start());
      }
      clock.run_for(20s);
      ASSERT_TRUE(clock.run("limit", rig.engine().limit_jobs(0)));
      for (const size_t parity : {4, 5}) {
        rig.disk_of(row[parity]).plugged_in = true;
        rig.add(rig.disk_of(row[parity]));
      }
      clock.run_for(5s);
      ASSERT_TRUE(clock.run("a read", rig.machine.volume().read({0, kBlockSize})))
          << power_cut << " " << steps;
      ASSERT_TRUE(rig.holds(0, filled(1)));
    }
  }
}

TEST(AbsentMembers, TakeNoPageOfTheMapWithThemWhenTheyAreReplaced) {
  Rig rig(small_array(2, 1));
  rig.run({.writes = true});
  rig.restart();
  rig.fail(0);
  const Geometry geometry = Editor(rig.machine).label().geometry;
  Random random(1);
  for (const size_t member : {1, 2}) {
    Medium& medium = rig.disk(member).medium;
    for (uint64_t block = geometry.map_start(0); block < geometry.header_start(0); ++block) {
      if (medium.holds(block)) medium.damage(block, Damage::garbage, random);
    }
  }
  rig.add(rig.blank_disk());
  rig.wait_for_jobs();
  ASSERT_EQ(rig.engine().status().members.size(), 3);
  rig.disk(0).plugged_in = false;
  rig.restart();
  EXPECT_FALSE(rig.engine().status().read_only);
  rig.run({});
}

TEST(AbsentMembers, RemoveNeedsForceAlsoWhileWritesAreRefused) {
  Rig::Options options = small_array(2, 1);
  options.format = 1;
  Rig rig(options);
  Clock& clock = rig.machine.clock;
  rig.run({.writes = true});
  const Buffer hidden = rig.read({0, kBlockSize});
  const std::vector<RowBlock> row = rig.row(0);
  rig.damage(row[0]);
  rig.engine().member_gone(row[2].member, "unplugged");
  rig.add(rig.blank_disk());
  clock.run_for(1min);
  rig.write(kSmallStrip, filled(7));
  clock.run_for(30s);
  ASSERT_FALSE(rig.engine().status().write_problem.empty());
  EXPECT_FALSE(clock.run("remove", rig.engine().remove(row[2].member, false)));
  rig.add(rig.disk_of(row[2]));
  clock.run_for(1min);
  EXPECT_TRUE(rig.holds(0, hidden));
}

// The task of the held write sleeps through the halt, and wakes beside the trim.
TEST(AbsentMembers, AHeldWriteDoesNotComeBackOverATrimAfterAHalt) {
  for (Duration delay{}; delay < 500ms; delay += 3ms) {
    Rig rig(small_array(4, 2));
    Clock& clock = rig.machine.clock;
    write_stripe(rig, 0, 4);
    const std::vector<RowBlock> row = rig.row(0);
    rig.damage(row[0]);
    for (const size_t parity : {4, 5}) {
      rig.disk_of(row[parity]).unplug();
      rig.engine().member_gone(row[parity].member, "unplugged");
    }
    rig.write(kSmallStrip, filled(7));
    rig.flush();
    clock.run_for(5s);
    ASSERT_EQ(rig.engine().status().held_writes.size(), 1);
    rig.engine().member_gone(row[3].member, "a hiccup");
    clock.run_until("the reload", [&] { return !rig.engine().status().halted; });
    clock.run_for(delay);
    ASSERT_TRUE(rig.trim({0, 4 * kSmallStrip}));
    rig.flush();
    clock.run_for(5s);
    ASSERT_TRUE(rig.holds(kSmallStrip, filled(0))) << delay / 1ms << " ms";
  }
}

TEST(AbsentMembers, AHalfRebuiltOneIsAwaitedForWhatItWasGiven) {
  Rig rig(small_array(2, 1));
  Clock& clock = rig.machine.clock;
  rig.run({.writes = true});
  ASSERT_TRUE(clock.run("limit", rig.engine().limit_jobs(1024)));
  const MemberId dead = rig.id_of(0);
  rig.fail(0);
  Disk& successor = rig.blank_disk();
  rig.add(successor);
  ASSERT_TRUE(clock.run("remove", rig.engine().remove(dead)));
  // Far ahead of the rebuild, a stripe whose parity the successor gets.
  uint64_t offset = kMiB;
  std::vector<RowBlock> row;
  while (row.empty() || row[2].path != successor.path) {
    offset -= 2 * kSmallStrip;
    write_stripe(rig, offset, 2);
    row = rig.row(offset);
  }
  rig.damage(row[0]);
  rig.engine().member_gone(row[2].member, "unplugged");
  rig.write(offset + kSmallStrip, filled(7));
  clock.run_for(10s);
  EXPECT_EQ(rig.engine().status().held_writes.size(), 1);
  rig.add(successor);
  ASSERT_TRUE(clock.run("limit", rig.engine().limit_jobs(0)));
  clock.run_for(1min);
  EXPECT_TRUE(rig.holds(offset, filled(1)));
  EXPECT_TRUE(rig.holds(offset + kSmallStrip, filled(7)));
}

// The successor lacks its block of the row, which only that repair gives it.
TEST(AbsentMembers, ABlockThatComesBackCountsAsLostUntilItsRepairHasRoom) {
  for (const bool restarts : {false, true}) {
    Rig rig(small_array(4, 2));
    Clock& clock = rig.machine.clock;
    write_stripe(rig, 0, 4);
    const std::vector<RowBlock> row = rig.row(0);
    rig.damage(row[0]);
    for (const size_t parity : {4, 5}) rig.engine().member_gone(row[parity].member, "gone");
    rig.disk_of(row[5]).unplug();
    Disk& blank = rig.blank_disk();
    ASSERT_TRUE(clock.run("replace",
                          rig.engine().replace(row[5].member, {blank.path, *blank.open()}, false)));
    clock.run_for(1min);
    ASSERT_FALSE(rig.engine().status().volume.lost.empty());
    blank.ailments.full = true;
    rig.add(rig.disk_of(row[4]));
    clock.run_for(10s);
    if (restarts) rig.machine.crash(Crash::kill);
    blank.ailments.full = false;
    if (restarts) demand_success(rig.machine.start(), "start");
    clock.run_for(5min);
    ASSERT_EQ(rig.engine().status().can_lose, 2);
    for (const size_t strip : {0, 4}) rig.engine().member_gone(row[strip].member, "gone");
    EXPECT_TRUE(rig.holds(0, filled(1)));
  }
}

// The parity's member is away with the only good table, and the first strip's member is replaced.
class OnlyTableAway : public testing::Test {
 protected:
  void SetUp() override {
    write_stripe(rig, 0, 2);
    row = rig.row(0);
    rig.restart();
    rig.rest();
    ASSERT_TRUE(rig.machine.stop());
    table = Editor::read(rig.disk_of(row[1]), row[1].offset / kBlockSize - 1);
    for (RowBlock block : {row[0], row[1]}) {
      block.offset -= kBlockSize;
      rig.damage(block);
    }
    rig.damage(row[2]);
    rig.disk_of(row[2]).plugged_in = false;
    ASSERT_TRUE(rig.machine.start());
    Disk& blank = rig.blank_disk();
    ASSERT_TRUE(clock.run("replace",
                          rig.engine().replace(row[0].member, {blank.path, *blank.open()}, false)));
    clock.run_for(1min);
  }

  bool has_left() { return !rig.disk_of(row[0]).in_use(); }

  Rig rig{small_array(2, 1)};
  Clock& clock = rig.machine.clock;
  std::vector<RowBlock> row;
  Buffer table;
};

TEST_F(OnlyTableAway, TheReplacedMemberStaysUntilItIsBack) {
  EXPECT_FALSE(clock.run("remove", rig.engine().remove(row[0].member, false)));
  rig.restart();
  clock.run_for(1min);
  rig.disk_of(row[2]).plugged_in = true;
  rig.add(rig.disk_of(row[2]));
  clock.run_for(1min);
  EXPECT_TRUE(has_left());
  EXPECT_TRUE(rig.holds(0, filled(1, kSmallStrip)));
}

TEST_F(OnlyTableAway, TheSuccessorGetsTheStripeWhenABadSectorComesBack) {
  Editor::put(rig.disk_of(row[1]), row[1].offset / kBlockSize - 1, table);
  EXPECT_TRUE(rig.holds(0, filled(1)));
  clock.run_for(1min);
  EXPECT_TRUE(has_left());
  EXPECT_TRUE(rig.holds(0, filled(1, kSmallStrip)));
}

TEST_F(OnlyTableAway, TheReplacedMemberLeavesWhenItIsGivenUp) {
  EXPECT_FALSE(has_left());
  ASSERT_TRUE(clock.run("fail", rig.engine().fail(row[2].member, true)));
  clock.run_for(1min);
  EXPECT_TRUE(has_left());
}

TEST(AbsentMembers, ASuccessorGetsADetachedBlockThatCannotBeAttachedYet) {
  Rig rig(small_array(4, 2));
  Clock& clock = rig.machine.clock;
  write_stripe(rig, 0, 4);
  const std::vector<RowBlock> row = rig.row(0);
  rig.restart();
  for (const size_t strip : {0, 1, 2}) rig.damage(row[strip], Damage::garbage);
  rig.write(2 * kSmallStrip, filled(7));
  rig.restart();
  rig.rest();
  rig.engine().member_gone(row[4].member, "gone");
  for (const size_t strip : {3, 5}) rig.damage(row[strip], Damage::garbage);
  Editor::put(rig.disk_of(row[0]), row[0].offset / kBlockSize, filled(1));
  Disk& blank = rig.blank_disk();
  ASSERT_TRUE(clock.run("replace",
                        rig.engine().replace(row[0].member, {blank.path, *blank.open()}, false)));
  clock.run_for(1min);
  ASSERT_FALSE(rig.disk_of(row[0]).in_use());
  EXPECT_TRUE(rig.holds(0, filled(1)));
}

}  // namespace

}  // namespace nmraid::sim
