// Volumes and their commands where they meet halts, starts and one another.

#include <gtest/gtest.h>

#include <deque>

#include "format/index_page.h"
#include "sim/editor.h"
#include "sim/volume_rig.h"

namespace nmraid::sim {
namespace {

using namespace std::chrono_literals;

constexpr uint64_t kBlocksInTwoEras = 64;
constexpr uint64_t kStrideOfTwoEras = 4;

void unplug_every_disk(VolumeRig& rig) {
  for (Disk* disk : rig.machine.disks()) disk->unplug();
}

void plug_in_every_disk(VolumeRig& rig) {
  for (Disk* disk : rig.machine.disks()) disk->plugged_in = true;
}

// The intent log has each block as 1 and then as 2, and the cache holds too little of it. `mishap`
// comes with the start's write of that number.
Status start_with_two_eras(VolumeRig& rig, uint64_t write, const std::function<void()>& mishap) {
  for (uint8_t era = 1; era <= 2; ++era) {
    for (uint64_t i = 0; i < kBlocksInTwoEras; ++i) rig.put("main", i * kStrideOfTwoEras, era);
    rig.snapshot(fmt::format("main@{}", era));
  }
  rig.machine.crash(Crash::power_cut);
  rig.machine.use_part_of_cache(5);
  rig.disk(0).on_request = [&](const IoRequest& io) {
    if (io.kind == IoKind::write && --write == 0) rig.machine.clock.after(0s, mishap);
  };
  Status started = rig.machine.start();
  rig.disk(0).on_request = nullptr;
  return started;
}

TEST(VolumeSeams, AStartThatWaitsForAFullMemberShowsNoOlderEra) {
  VolumeRig rig;
  ASSERT_TRUE(start_with_two_eras(rig, 1, [&rig] {
    for (Disk* disk : rig.machine.disks()) disk->ailments.full = true;
  }));
  ASSERT_FALSE(rig.engine().status().write_problem.empty());
  for (uint64_t i = 0; i < kBlocksInTwoEras; ++i) {
    ASSERT_EQ(rig.get("main", i * kStrideOfTwoEras), 2);
    ASSERT_EQ(rig.get("main@2", i * kStrideOfTwoEras), 2);
    ASSERT_EQ(rig.get("main@1", i * kStrideOfTwoEras), 1);
  }
}

TEST(VolumeSeams, ASmallWriteAfterAHaltedStartBringsBackNoOlderEra) {
  constexpr uint64_t kSector = 512;
  constexpr uint64_t kStride = kStrideOfTwoEras * kBlockSize;
  for (uint64_t write = 1;; write += 1 + write / 4) {
    SCOPED_TRACE(write);
    VolumeRig rig;
    ASSERT_TRUE(start_with_two_eras(rig, write, [&rig] { unplug_every_disk(rig); }));
    if (!rig.engine().status().halted) break;
    std::deque<std::optional<Status>> outcomes;
    for (uint64_t i = 0; i < kBlocksInTwoEras; ++i)
      rig.launch(rig.machine.volume().write(i * kStride, filled(9, kSector)),
                 outcomes.emplace_back());
    rig.machine.clock.run_for(10ms);
    plug_in_every_disk(rig);
    rig.wait_for_calls();
    rig.machine.clock.run_for(20s);
    for (uint64_t i = 0; i < kBlocksInTwoEras; ++i)
      ASSERT_TRUE(rig.holds(i * kStride + kSector, filled(2, kBlockSize - kSector)));
  }
}

TEST(VolumeSeams, ARollbackThatAnOutageCutsShortChangesNoOpenVolume) {
  for (uint64_t steps = 0;; ++steps) {
    SCOPED_TRACE(steps);
    VolumeRig rig;
    rig.put("main", 0, 1);
    rig.snapshot("main@a");
    rig.put("main", 0, 2);
    std::optional<Status> rolled_back;
    rig.launch(rig.volumes().rollback({"main", "a"}, ""), rolled_back);
    rig.machine.clock.run_steps(steps);
    if (rolled_back) break;
    unplug_every_disk(rig);
    rig.wait_for_calls();
    EXPECT_TRUE(rig.has("main@a"));
    const int seen = rig.has("main") ? rig.get("main", 0) : VolumeRig::kUnreadable;
    plug_in_every_disk(rig);
    rig.machine.clock.run_for(20s);
    ASSERT_TRUE(rig.has("main"));
    ASSERT_TRUE(seen == VolumeRig::kUnreadable || seen == rig.get("main", 0));
  }
}

// With the rest of its row, which lies at the same place on every member.
void spoil_first_index_page(VolumeRig& rig) {
  demand_success(rig.machine.stop(), "stop");
  const IndexOwner owner{Editor(rig.machine).label().array, 0};
  std::set<uint64_t> rows;
  for (const Disk* disk : rig.machine.disks()) {
    for (const uint64_t block : disk->medium.blocks()) {
      if (decode_index_page(Editor::read(*disk, block), owner, 1)) rows.insert(block);
    }
  }
  Random random(1);
  for (Disk* disk : rig.machine.disks()) {
    for (const uint64_t row : rows) disk->medium.damage(row, Damage::garbage, random);
  }
  demand_success(rig.machine.start(), "start");
}

TEST(VolumeSeams, ARollbackThatCouldNeverEndIsRefused) {
  VolumeRig rig;
  rig.put("main", 0, 1);
  rig.snapshot("main@a");
  rig.put("main", 0, 2);
  rig.settle();
  spoil_first_index_page(rig);
  ASSERT_EQ(rig.get("main@a", 0), VolumeRig::kUnreadable);

  EXPECT_FALSE(rig.attempt(rig.volumes().rollback({"main", "a"}, "undo")));
  EXPECT_EQ(rig.get("main", 0), 2);
  EXPECT_TRUE(rig.attempt(rig.putting("main", 0, 3)));
  rig.destroy("main@a");
  rig.machine.clock.run_for(5min);
  EXPECT_TRUE(rig.attempt(rig.putting("main", 0, 4)));
  EXPECT_EQ(rig.volumes().find("main")->kept, 0U);
}

}  // namespace
}  // namespace nmraid::sim
