// Sequences that are too particular for the random simulation to come upon.

#include <gtest/gtest.h>

#include "sim/report.h"
#include "sim/rig.h"

namespace nmraid::sim {
namespace {

using namespace std::chrono_literals;

constexpr Rig::Options kSmall{.shape = {CodeKind::rs, 2, 1},
                              .size = kMiB,
                              .memory = 8 * kMiB,
                              .strip_size = 16 * kKiB,
                              .member_size = 32 * kMiB};
constexpr Load kFillBy64K{.writes = true, .request = 64 * kKiB};
constexpr Load kCheckBy64K{.request = 64 * kKiB};

Buffer block_of(uint8_t byte) {
  return Buffer::copy_of(std::vector<uint8_t>(kBlockSize, byte));
}

TEST(Interleaving, RoomFoundByARefusedCommandIsRecordedBeforeItIsUsed) {
  Rig rig(kSmall);
  const uint64_t before = rig.engine().status().max_size;
  for (Disk* disk : rig.machine.disks()) disk->size *= 2;
  ASSERT_FALSE(rig.machine.clock.run("remove", rig.engine().remove(0)));
  const uint64_t grown = rig.engine().status().max_size;
  ASSERT_GT(grown, before);
  rig.run(kFillBy64K);
  rig.machine.crash(Crash::power_cut);
  ASSERT_TRUE(rig.machine.start());
  EXPECT_EQ(rig.engine().status().max_size, grown);
  rig.run(kCheckBy64K);
}

TEST(Interleaving, RoomThatAMemberHasLostAgainIsNotRecorded) {
  Rig rig(kSmall);
  rig.run(kFillBy64K);
  Disk& larger = rig.blank_disk();
  larger.size *= 2;
  rig.fail(0);
  rig.add(larger);
  rig.wait_for_jobs();
  larger.size /= 2;
  ASSERT_TRUE(rig.machine.clock.run("growing", rig.engine().use_grown_members()));
  rig.restart();
  EXPECT_EQ(rig.engine().status().can_lose, 1U);
}

TEST(Interleaving, AHaltedCacheDoesNotOverwriteWhatAnotherDaemonWrote) {
  Rig rig(kSmall);
  Clock& clock = rig.machine.clock;
  ASSERT_TRUE(clock.run("a write", rig.machine.volume().write(0, block_of(1))));
  for (Disk* disk : rig.machine.disks()) disk->unplug();
  ASSERT_FALSE(clock.run("a flush", rig.machine.volume().flush()));

  for (Disk* disk : rig.machine.disks()) disk->plugged_in = true;
  auto other = clock.run(
      "a start", Engine::start(clock, rig.machine, {.memory = 8 * kMiB}, rig.machine.candidates()));
  ASSERT_TRUE(other);
  ASSERT_TRUE(clock.run("a write", (*other)->volume().write(0, block_of(2))));
  ASSERT_TRUE(clock.run("a stop", (*other)->stop()));

  clock.run_for(60s);
  EXPECT_NE(rig.engine().status().write_problem.find("another daemon"), std::string::npos);
  rig.machine.crash(Crash::kill);
  ASSERT_TRUE(rig.machine.start());
  EXPECT_TRUE(rig.engine().writes_may_be_lost());
  const auto found = clock.run("a read", rig.machine.volume().read({0, kBlockSize}));
  EXPECT_EQ(found->at(0).data()[0], 2);
}

TEST(Interleaving, AReplacedMemberBringsLostBlocksBackBeforeItLeaves) {
  Rig rig(kSmall);
  Clock& clock = rig.machine.clock;
  rig.run(kFillBy64K);
  const std::vector<RowBlock> row = *clock.run("locate", rig.engine().locate(0));
  Disk& away = *rig.machine.find(row[0].path);
  Random random(1);
  rig.machine.find(row[1].path)->medium.damage(row[1].offset / kBlockSize, Damage::garbage, random);
  rig.engine().member_gone(row[0].member, "unplugged");
  rig.add(rig.blank_disk());
  rig.wait_for_jobs();
  ASSERT_EQ(rig.engine().status().volume.lost.size(), 2U);

  // Moving the stripe would make the loss final.
  ASSERT_TRUE(clock.run("reshape", rig.engine().reshape({CodeKind::cauchy, 2, 1}, false)));
  EXPECT_FALSE(clock.run("a job", rig.engine().wait_for_jobs()));

  rig.add(away);
  rig.wait_for_jobs();
  clock.run_for(10s);
  ASSERT_EQ(rig.engine().status().members.size(), 3U);
  ASSERT_EQ(rig.engine().status().can_lose, 1U);
  EXPECT_TRUE(rig.engine().status().volume.lost.empty());
  ASSERT_TRUE(clock.run("fail", rig.engine().fail(row[2].member)));
  rig.run(kCheckBy64K);
}

}  // namespace
}  // namespace nmraid::sim
