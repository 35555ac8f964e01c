// The ways in which snapshots, clones and rollbacks could lose a write where they meet the cache,
// the logs and the jobs.

#include <gtest/gtest.h>

#include "sim/every_moment.h"
#include "sim/volume_rig.h"

namespace nmraid::sim {
namespace {

using namespace std::chrono_literals;

// Nothing, and then each way to end an engine.
void with_every_ending(const std::function<void(VolumeRig&, std::function<void()> end)>& scene) {
  for (int ending = 0; ending < 5; ++ending) {
    SCOPED_TRACE(ending);
    VolumeRig rig;
    scene(rig, [&] {
      rig.machine.hands_over = ending == 2;
      if (ending == 1 || ending == 2) rig.restart();
      if (ending > 2) rig.crash_and_start(ending == 3 ? Crash::kill : Crash::power_cut);
    });
  }
}

TEST(Snapshots, AWriteAfterARestartIsNewerThanTheSnapshot) {
  with_every_ending([](VolumeRig& rig, const std::function<void()>& end) {
    rig.put("main", 0, 1, 20);
    rig.snapshot("main@a");
    end();
    rig.put("main", 0, 2);
    EXPECT_EQ(rig.get("main@a", 0), 1);
    rig.settle();
    EXPECT_EQ(rig.get("main@a", 0), 1);
    EXPECT_EQ(rig.get("main", 0), 2);
  });
}

TEST(Snapshots, TheCacheAndTheLogKeepACopyForEachEra) {
  with_every_ending([](VolumeRig& rig, const std::function<void()>& end) {
    rig.put("main", 0, 1);
    rig.snapshot("main@a");
    rig.put("main", 0, 2);
    rig.snapshot("main@b");
    rig.put("main", 0, 3);
    rig.flush();
    end();
    for (int look = 0; look < 2; ++look, rig.settle()) {
      EXPECT_EQ(rig.get("main@a", 0), 1);
      EXPECT_EQ(rig.get("main@b", 0), 2);
      EXPECT_EQ(rig.get("main", 0), 3);
    }
  });
}

TEST(Snapshots, AWholeStripeOrATrimDoesNotPassAnOlderWrite) {
  for (const uint8_t newer : {uint8_t{2}, uint8_t{0}}) {
    with_every_ending([newer](VolumeRig& rig, const std::function<void()>& end) {
      rig.put("main", 1, 1);
      rig.snapshot("main@a");
      rig.put("main", 0, newer, rig.stripe);
      rig.flush();
      end();
      rig.settle();
      EXPECT_EQ(rig.get("main@a", 0), 0);
      EXPECT_EQ(rig.get("main@a", 1), 1);
      EXPECT_EQ(rig.get("main", 1), newer);
    });
  }
}

TEST(Snapshots, AStartWithLittleMemoryCommitsTheOldestEraFirst) {
  VolumeRig rig;
  for (uint8_t era = 1; era <= 3; ++era) {
    for (uint64_t block = 0; block < 256; block += 4) rig.put("main", block, era);
    rig.snapshot(fmt::format("main@{}", era));
  }
  rig.machine.crash(Crash::power_cut);
  rig.machine.use_part_of_cache(5);
  demand_success(rig.machine.start(), "start");
  for (uint8_t era = 1; era <= 3; ++era) {
    for (uint64_t block = 0; block < 256; block += 4)
      ASSERT_EQ(rig.get(fmt::format("main@{}", era), block), era) << block;
  }
}

TEST(Snapshots, ATrimUnderWayIsInsideOrOutsideForGood) {
  at_every_moment([](VolumeRig& rig, uint64_t steps) {
    rig.create("v", 1);
    rig.put("main", 0, 1, rig.stripe);
    rig.flush();
    std::optional<Status> trimmed;
    rig.launch(rig.putting("main", 0, 0, rig.stripe), trimmed);
    rig.machine.clock.run_steps(steps);
    const bool ended = trimmed.has_value();
    rig.snapshot("main@a");
    const int seen = rig.get("main@a", 0);
    rig.wait_for_calls();
    rig.settle();
    EXPECT_EQ(rig.get("main@a", 0), ended ? 0 : seen);
    EXPECT_EQ(rig.get("main", 0), 0);
    return ended;
  });
}

TEST(Snapshots, OneThatOutlastsAPowerCutHasAllEarlierWrites) {
  at_every_moment([](VolumeRig& rig, uint64_t steps) {
    rig.put("main", 0, 1);
    rig.put("main", rig.stripe, 1, rig.stripe);
    std::optional<Status> answer;
    rig.launch(rig.marking("main@a"), answer);
    rig.machine.clock.run_steps(steps);
    rig.crash_and_start(Crash::power_cut);
    EXPECT_TRUE(!answer || rig.has("main@a"));
    if (rig.has("main@a")) {
      EXPECT_EQ(rig.get("main@a", 0), 1);
      EXPECT_EQ(rig.get("main@a", rig.stripe), 1);
    }
    return answer.has_value();
  });
}

// The second write goes home at once, and the first stays in the cache.
TEST(Snapshots, ALaterWriteIsNotCommittedBeforeTheMark) {
  at_every_moment([](VolumeRig& rig, uint64_t steps) {
    rig.put("main", 0, 1, 2 * rig.stripe);
    std::optional<Status> answer;
    rig.launch(rig.marking("main@a"), answer);
    rig.machine.clock.run_steps(steps);
    const bool ended = answer.has_value();
    rig.put("main", 0, 2);
    rig.put("main", rig.stripe, 2, rig.stripe);
    rig.wait_for_calls();
    rig.settle();
    EXPECT_EQ(rig.get("main@a", rig.stripe), rig.get("main@a", 0));
    return ended;
  });
}

TEST(Snapshots, DestroyingOneKeepsWhatAnOlderOneReads) {
  VolumeRig rig;
  rig.put("main", 0, 1, rig.stripe);
  rig.snapshot("main@a");
  rig.snapshot("main@b");
  rig.put("main", 0, 2);
  rig.settle();
  rig.destroy("main@b");
  rig.settle();
  EXPECT_EQ(rig.get("main@a", 0), 1);
  rig.put("main", 0, 3, rig.stripe);
  rig.settle();
  EXPECT_EQ(rig.get("main@a", 0), 1);
  EXPECT_EQ(rig.get("main@a", 1), 1);
  rig.destroy("main@a");
  rig.settle();
  EXPECT_EQ(rig.volumes().find("main")->kept, 0U);
}

TEST(Snapshots, AReaderIsNotOvertakenByTheCommitThatKeepsItsBlock) {
  at_every_moment([](VolumeRig& rig, uint64_t steps) {
    rig.put("main", 0, 1, rig.stripe);
    rig.snapshot("main@a");
    rig.restart();
    rig.put("main", 0, 2, rig.stripe);
    rig.machine.clock.run_steps(steps);
    const bool ended = rig.engine().status().pending == 0;
    EXPECT_EQ(rig.get("main@a", 0), 1);
    return ended;
  });
}

TEST(Snapshots, AnOverwriteAndItsRecordShareACommit) {
  at_every_moment([](VolumeRig& rig, uint64_t steps) {
    rig.put("main", 0, 1, 6 * rig.stripe);
    rig.snapshot("main@a");
    rig.put("main", 0, 2, 6 * rig.stripe);
    std::optional<Status> flushed;
    rig.launch(rig.machine.volume().flush(), flushed);
    rig.machine.clock.run_steps(steps);
    rig.crash_and_start(Crash::power_cut);
    for (uint64_t stripe = 0; stripe < 6; ++stripe)
      EXPECT_EQ(rig.get("main@a", stripe * rig.stripe), 1);
    return flushed.has_value();
  });
}

TEST(Snapshots, KeptBlocksOutlastDiscardsAndARebuild) {
  VolumeRig rig;
  rig.put("main", 0, 1, 4 * rig.stripe);
  rig.snapshot("main@a");
  rig.put("main", 0, 2, 4 * rig.stripe);
  rig.settle();
  rig.fail(0);
  rig.add(rig.blank_disk());
  rig.wait_for_jobs();
  rig.machine.crash(Crash::power_cut);
  rig.disk(1).unplug();
  demand_success(rig.machine.start(), "start");
  for (uint64_t block = 0; block < 4 * rig.stripe; ++block) ASSERT_EQ(rig.get("main@a", block), 1);
}

// Stripe 0 of main is 1, but for a block of zeros, and main@a reads that. It has been patched.
void prepare_hand_over(VolumeRig& rig) {
  rig.put("main", 0, 1, rig.stripe);
  rig.settle();
  rig.put("main", 1, 0);
  rig.snapshot("main@a");
  rig.settle();
}

void expect_old_stripe(VolumeRig& rig) {
  for (uint64_t block = 0; block < rig.stripe; ++block)
    EXPECT_EQ(rig.get("main@a", block), block == 1 ? 0 : 1) << block;
}

TEST(HandOver, KeepsAWholeStripeWhereItLies) {
  for (const uint8_t newer : {uint8_t{2}, uint8_t{0}}) {
    with_every_ending([newer](VolumeRig& rig, const std::function<void()>& end) {
      prepare_hand_over(rig);
      const RowBlock old = rig.row(0).front();
      rig.put("main", 0, newer, rig.stripe);
      rig.settle();
      end();
      // These would take the old slot if it were free.
      rig.put("main", rig.stripe, 3, 8 * rig.stripe);
      rig.settle();
      rig.restart();
      expect_old_stripe(rig);
      EXPECT_EQ(rig.get("main", 0), newer);
      bool read_there = false;
      rig.disk_of(old).on_request = [&](const IoRequest& request) {
        read_there = read_there || request.offset == old.offset;
      };
      EXPECT_EQ(rig.get("main@a", 0), 1);
      rig.disk_of(old).on_request = nullptr;
      EXPECT_TRUE(read_there);
    });
  }
}

TEST(HandOver, OutlastsAPowerCutAndAPatchThatOnlyTheLogHas) {
  at_every_moment([](VolumeRig& rig, uint64_t steps) {
    rig.put("main", 0, 1, rig.stripe);
    rig.put("main", rig.stripe, 1, rig.stripe);
    rig.settle();
    rig.put("main", 1, 0);
    rig.snapshot("main@a");
    rig.put("main", 0, 2, 2 * rig.stripe);
    rig.machine.clock.run_steps(steps);
    const bool ended = rig.engine().status().pending == 0;
    rig.crash_and_start(Crash::power_cut);
    rig.settle();
    expect_old_stripe(rig);
    EXPECT_EQ(rig.get("main@a", rig.stripe), 1);
    return ended;
  });
}

TEST(HandOver, HidesNoSlotFromARebuild) {
  at_every_moment([](VolumeRig& rig, uint64_t steps) {
    prepare_hand_over(rig);
    rig.fail(0);
    rig.add(rig.blank_disk());
    rig.machine.clock.run_steps(steps);
    const bool ended = rig.engine().status().state == ArrayState::healthy;
    rig.put("main", 0, 2, rig.stripe);
    rig.wait_for_jobs();
    rig.settle();
    rig.fail(1);
    expect_old_stripe(rig);
    return ended;
  });
}

TEST(Snapshots, ALostBlockIsKeptAsLost) {
  VolumeRig rig;
  rig.put("main", 0, 1, rig.stripe);
  rig.put("main", 0, 7);
  rig.snapshot("main@a");
  rig.restart();
  const std::vector<RowBlock> row = rig.row(0);
  rig.damage(row.front(), Damage::garbage);
  rig.damage(row.back(), Damage::garbage);
  rig.put("main", 0, 2);
  rig.put("main", 1, 2);
  rig.settle();
  EXPECT_EQ(rig.get("main", 0), 2);
  EXPECT_EQ(rig.get("main@a", 0), VolumeRig::kUnreadable);
  EXPECT_EQ(rig.get("main@a", 1), 1);
}

TEST(Snapshots, ASweepThatHoldsAllWorkingMemoryCanStillKeepBlocks) {
  Rig::Options options = array_for_volumes(4, 2);
  options.strip_size = 64 * kKiB;
  options.memory = 2 * kMiB;
  options.size = 4 * kMiB;
  VolumeRig rig(options);
  rig.put("main", 0, 1, 1024);
  rig.snapshot("main@a");
  for (uint64_t block = 0; block < 1024; block += 3) rig.put("main", block, 2);
  rig.put("main", 0, 3, 1024);
  rig.settle();
  for (uint64_t block = 0; block < 1024; block += 61) ASSERT_EQ(rig.get("main@a", block), 1);
}

TEST(Rollbacks, ALoggedWriteDoesNotComeBackOverOne) {
  at_every_moment([](VolumeRig& rig, uint64_t steps) {
    rig.put("main", 0, 1, rig.stripe);
    rig.snapshot("main@a");
    rig.put("main", 0, 2);
    rig.flush();
    rig.must(rig.volumes().rollback({"main", "a"}, ""));
    rig.machine.clock.run_steps(steps);
    const bool ended = steps > 1500;
    rig.crash_and_start(Crash::power_cut);
    EXPECT_EQ(rig.get("main", 0), 1);
    rig.put("main", 1, 3);
    rig.settle();
    EXPECT_EQ(rig.get("main", 0), 1);
    EXPECT_EQ(rig.get("main", 1), 3);
    return ended;
  });
}

TEST(Rollbacks, NewerSnapshotsStayAndTheChangesAreListed) {
  VolumeRig rig;
  rig.put("main", 0, 1, rig.stripe);
  rig.snapshot("main@a");
  rig.put("main", 3, 2);
  rig.must(rig.volumes().rollback({"main", "a"}, "undo"));
  for (int look = 0; look < 2; ++look, rig.settle()) {
    EXPECT_EQ(rig.get("main", 3), 1);
    EXPECT_EQ(rig.get("main@undo", 3), 2);
    const auto changed =
        rig.machine.clock.run("a list", rig.volumes().changed({"main", "undo"}, "", {0, kMiB}));
    ASSERT_TRUE(changed);
    ASSERT_EQ(changed->ranges.size(), 1U);
    EXPECT_EQ(changed->ranges[0].offset, 3 * kBlockSize);
    EXPECT_EQ(changed->ranges[0].length, kBlockSize);
  }
}

// Its fill, its write and what they keep are together too much for the redo log.
TEST(Rollbacks, AStripeThatGoesHomeInPiecesOutlastsAPowerCut) {
  Rig::Options options = array_for_volumes();
  options.strip_size = 128 * kKiB;
  options.log_size = 256 * kKiB;
  const auto scene = [](VolumeRig& rig, uint64_t steps) {
    const uint64_t most = rig.stripe - 2;
    rig.put("main", 0, 1, rig.stripe);
    rig.snapshot("main@a");
    rig.put("main", 0, 2, most);
    rig.must(rig.volumes().rollback({"main", "a"}, "undo"));
    rig.put("main", most, 3);
    rig.flush();
    rig.machine.clock.run_steps(steps);
    const bool ended = rig.engine().status().pending == 0;
    rig.crash_and_start(Crash::power_cut);
    for (int look = 0; look < 2; ++look, rig.settle()) {
      EXPECT_EQ(rig.get("main", 0), 1);
      EXPECT_EQ(rig.get("main", most), 3);
      EXPECT_EQ(rig.get("main@a", most), 1);
      EXPECT_EQ(rig.get("main@undo", most - 1), 2);
      EXPECT_EQ(rig.get("main@undo", most), 1);
    }
    return ended;
  };
  at_every_moment(scene, options);
}

TEST(Clones, ABlockThatTheSourceHasLostIsNotFilledInAsZeros) {
  VolumeRig rig;
  rig.put("main", 0, 1, rig.stripe);
  rig.put("main", 0, 7);
  rig.snapshot("main@a");
  rig.must(rig.volumes().clone({"main", "a"}, "c", {.thin = true}));
  const std::vector<RowBlock> row = rig.row(0);
  rig.damage(row.front(), Damage::garbage);
  rig.damage(row.back(), Damage::garbage);
  rig.put("c", 1, 2);
  rig.must(rig.volumes().flatten("c"));
  rig.settle();
  rig.restart();
  EXPECT_FALSE(rig.volumes().find("c")->origin);
  EXPECT_EQ(rig.get("c", 0), VolumeRig::kUnreadable);
  EXPECT_EQ(rig.get("c", 1), 2);
  EXPECT_EQ(rig.get("c", 2), 1);
}

TEST(Clones, ATrimHidesTheSourceAndExtentsShowIt) {
  VolumeRig rig;
  rig.put("main", 0, 1, 2 * rig.stripe);
  rig.snapshot("main@a");
  rig.must(rig.volumes().clone({"main", "a"}, "c", {.thin = true}));
  rig.put("c", 0, 0, rig.stripe);
  rig.settle();
  rig.restart();
  EXPECT_EQ(rig.get("c", 0), 0);
  EXPECT_EQ(rig.get("c", rig.stripe), 1);
  const auto clone = rig.volumes().open({"c"});
  const auto extents =
      rig.machine.clock.run("extents", (*clone)->extents({rig.stripe * kBlockSize, kBlockSize}));
  ASSERT_TRUE(extents);
  EXPECT_FALSE(extents->front().hole);
}

TEST(ManyVolumes, ALoggedWriteDoesNotReachTheNextVolumeWithItsNumbers) {
  with_every_ending([](VolumeRig& rig, const std::function<void()>& end) {
    rig.create("old", 64);
    rig.put("old", 0, 1);
    rig.flush();
    rig.destroy("old");
    rig.machine.clock.run_for(500ms);
    rig.create("new", 64);
    end();
    EXPECT_EQ(rig.get("new", 0), 0);
  });
}

TEST(ManyVolumes, WritesAndLossesPastTheEndOfMainCount) {
  with_every_ending([](VolumeRig& rig, const std::function<void()>& end) {
    rig.create("v", 64);
    rig.put("v", 9, 1);
    rig.flush();
    end();
    EXPECT_EQ(rig.get("v", 9), 1);
    rig.settle();
    const auto row = rig.machine.clock.run("locate", rig.engine().locate("v", 9 * kBlockSize));
    ASSERT_TRUE(row);
    for (const RowBlock& block : *row) rig.damage(block, Damage::garbage);
    EXPECT_EQ(rig.get("v", 9), VolumeRig::kUnreadable);
    rig.machine.clock.run_for(5s);
    const std::vector<ByteRange> lost = rig.volumes().find("v")->lost;
    ASSERT_EQ(lost.size(), 1U);
    EXPECT_EQ(lost[0].offset, 9 * kBlockSize);
    EXPECT_TRUE(rig.engine().status().volume.lost.empty());
  });
}

TEST(ManyVolumes, AReshapeCountsTheRoomThatOtherVolumesHaveReserved) {
  VolumeRig rig(array_for_volumes(3, 1));
  rig.create("v", rig.volumes().space().free / kBlockSize * 9 / 10, false);
  const auto reshape = [&rig] {
    const Shape narrower{CodeKind::rs, 2, 2};
    return static_cast<bool>(
        rig.machine.clock.run("reshape", rig.engine().reshape(narrower, true)));
  };
  EXPECT_FALSE(reshape());
  rig.destroy("v");
  rig.settle();
  EXPECT_TRUE(reshape());
}

}  // namespace
}  // namespace nmraid::sim
