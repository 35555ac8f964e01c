// Log members: where a flush goes, and what their loss costs.

#include <gtest/gtest.h>

#include <bit>

#include "sim/volume_rig.h"

namespace nmraid::sim {
namespace {

constexpr size_t kSeated = 4;

// A 2+2 array, whose further disks are log members.
class LogRig : public VolumeRig {
 public:
  explicit LogRig(const std::vector<std::string>& whole_disks = {"", ""})
      : VolumeRig(array_for_volumes(2, 2)) {
    for (const std::string& name : whole_disks) {
      Disk& fast = blank_disk();
      fast.whole_disk = name;
      demand_success(add_for_log(fast), "add");
    }
  }

  Result<AddReport> add_for_log(Disk& fast) {
    return machine.clock.run("add", engine().add({fast.path, *fast.open()}, {.log = true}));
  }
  Result<unsigned> set_parity(uint32_t parity) {
    return machine.clock.run("log parity", engine().set_log_parity(parity, false));
  }
  void put_and_flush(uint64_t block, uint8_t byte) {
    put("main", block, byte);
    flush();
  }
  // How many members with a seat, and how many log members, a flushed block reaches.
  std::pair<unsigned, unsigned> reach() {
    put_and_flush(0, 1);
    take_counts();
    put_and_flush(0, 2);
    std::pair<unsigned, unsigned> found;
    for (size_t index = 0; index < machine.disks().size(); ++index) {
      if (disk(index).counts.writes > 0) ++(index < kSeated ? found.first : found.second);
    }
    return found;
  }
  unsigned can_lose() { return engine().status().can_lose; }
};

TEST(LogMembers, TakeAsManyCopiesAsTheLogsParityAllows) {
  EXPECT_EQ(LogRig({""}).reach(), std::pair(2U, 1U));
  EXPECT_EQ(LogRig({"", "", "", ""}).reach(), std::pair(0U, 3U));
  LogRig rig;
  for (const unsigned parity : {2U, 1U, 0U, 2U}) {
    ASSERT_TRUE(rig.set_parity(parity));
    EXPECT_EQ(rig.can_lose(), parity);
    EXPECT_EQ(rig.reach(), std::pair(parity / 2, std::min(parity + 1, 2U)));
    EXPECT_EQ(rig.engine().status().state, ArrayState::healthy);
  }
}

TEST(LogMembers, ThatShareADiskCountAsOne) {
  LogRig rig({"nvme0n1", "nvme0n1"});
  EXPECT_EQ(rig.reach(), std::pair(2U, 1U));
  EXPECT_FALSE(rig.set_parity(1));
}

TEST(LogMembers, LoseNothingWithAnyMembersThatTheArrayCanLose) {
  for (const unsigned parity : {2U, 1U}) {
    for (unsigned gone = 0; gone < 1U << (kSeated + 2); ++gone) {
      if (std::popcount(gone) != static_cast<int>(parity)) continue;
      LogRig rig;
      ASSERT_TRUE(rig.set_parity(parity));
      for (uint8_t block = 1; block <= 6; ++block) rig.put_and_flush(block, block);
      rig.machine.crash(Crash::power_cut);
      for (size_t index = 0; index < kSeated + 2; ++index)
        rig.disk(index).plugged_in = (gone >> index & 1) == 0;
      // Half of the members with a seat are no majority.
      rig.machine.options.read_only = true;
      ASSERT_TRUE(rig.machine.start());
      EXPECT_FALSE(rig.engine().status().intent_log_incomplete);
      for (uint8_t block = 1; block <= 6; ++block) ASSERT_EQ(rig.get("main", block), block) << gone;
    }
  }
}

TEST(LogMembers, AreNeededAfterACrashWithALoweredParityAndNotAfterAStop) {
  LogRig rig;
  ASSERT_TRUE(rig.set_parity(1));
  rig.put_and_flush(1, 1);
  rig.put_and_flush(2, 2);
  const auto start_with_log_members = [&rig](bool plugged_in) {
    rig.disk(kSeated).plugged_in = rig.disk(kSeated + 1).plugged_in = plugged_in;
    demand_success(rig.machine.start(), "start");
    return !rig.engine().status().read_only;
  };
  rig.machine.crash(Crash::power_cut);
  EXPECT_FALSE(start_with_log_members(false));
  rig.machine.crash(Crash::power_cut);
  EXPECT_TRUE(start_with_log_members(true));
  rig.put_and_flush(3, 3);
  rig.machine.hands_over = true;
  ASSERT_TRUE(rig.machine.stop());
  EXPECT_TRUE(start_with_log_members(false));
  for (uint8_t block = 1; block <= 3; ++block) EXPECT_EQ(rig.get("main", block), block);
}

TEST(LogMembers, ThatDieOrFillUpLeaveTheLogToTheOthers) {
  LogRig rig;
  ASSERT_TRUE(rig.set_parity(1));
  rig.put_and_flush(1, 1);
  rig.disk(kSeated).unplug();
  rig.put_and_flush(2, 2);
  EXPECT_EQ(rig.reach(), std::pair(2U, 1U));
  rig.disk(kSeated + 1).ailments.full = true;
  rig.put_and_flush(3, 3);
  EXPECT_EQ(rig.reach(), std::pair(3U, 0U));
  EXPECT_EQ(rig.engine().status().state, ArrayState::healthy);
  rig.crash_and_start(Crash::power_cut);
  for (uint8_t block = 1; block <= 3; ++block) EXPECT_EQ(rig.get("main", block), block);
}

TEST(LogMembers, AreRemovedOnlineAndTakeALoweredParityAlong) {
  LogRig rig;
  ASSERT_TRUE(rig.set_parity(1));
  rig.put_and_flush(1, 1);
  for (const size_t index : {kSeated, kSeated + 1}) {
    rig.must(rig.engine().remove(rig.id_of(index)));
    EXPECT_EQ(rig.can_lose(), 2U);
  }
  rig.crash_and_start(Crash::power_cut);
  EXPECT_EQ(rig.get("main", 1), 1);
}

TEST(LogMembers, NeverStepInForAMember) {
  LogRig rig;
  rig.fail(0);
  rig.wait_for_jobs();
  EXPECT_EQ(rig.member(rig.disk(kSeated)).state, MemberState::log);
  EXPECT_EQ(rig.can_lose(), 1U);
}

TEST(LogMembers, AndTheRwCodeExcludeEachOther) {
  const Shape secret{CodeKind::rw, 2, 2, 1};
  LogRig rig({""});
  EXPECT_FALSE(rig.machine.clock.run("reshape", rig.engine().reshape(secret, false)));
  rig.must(rig.engine().remove(rig.id_of(kSeated)));
  EXPECT_TRUE(rig.machine.clock.run("reshape", rig.engine().reshape(secret, false)));
  EXPECT_FALSE(rig.add_for_log(rig.blank_disk()));
}

}  // namespace
}  // namespace nmraid::sim
