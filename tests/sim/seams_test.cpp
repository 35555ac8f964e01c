// Where two mechanisms meet. Most of these try every moment at which they can.

#include <gtest/gtest.h>

#include <algorithm>

#include "array/pool/members/drive.h"
#include "async/sync.h"
#include "sim/editor.h"
#include "sim/report.h"
#include "sim/rig.h"

namespace nmraid::sim {

namespace {

using namespace std::chrono_literals;

constexpr uint64_t kStripeOf2 = 2 * kSmallStrip;

TEST(Seams, AFlushBetweenTwoReshapesOutlastsAPowerCut) {
  for (uint64_t steps = 0; steps < 150; ++steps) {
    Rig rig(small_array(2, 2));
    Clock& clock = rig.machine.clock;
    rig.write(0, filled(1));
    std::optional<Result<ReshapeReport>> there, back;
    Clock::launch(rig.engine().reshape(Shape{CodeKind::rw, 2, 2, 1}, false), there);
    Clock::launch(rig.engine().reshape(Shape{CodeKind::rs, 2, 2}, false), back);
    clock.run_until("the way back",
                    [&] { return rig.engine().status().shape.kind == CodeKind::rw; });
    clock.run_steps(steps);
    rig.write(kStripeOf2, filled(2));
    rig.flush();
    rig.machine.crash(Crash::power_cut);
    ASSERT_TRUE(rig.machine.start());
    ASSERT_TRUE(rig.holds(kStripeOf2, filled(2))) << steps;
  }
}

// Of four stripes of ones. It runs for so many events.
void begin_to_trim_second_stripe(Rig& rig, std::optional<Status>& trimmed, uint64_t steps) {
  rig.write(0, filled(1, 4 * kStripeOf2));
  rig.rest();
  Clock::launch(rig.machine.volume().zero({kStripeOf2, kStripeOf2}, Volume::Zeroing::release),
                trimmed);
  rig.machine.clock.run_steps(steps);
}

TEST(Seams, WhatWasReadAheadIsNotServedAfterAHalt) {
  for (uint64_t steps = 0; steps < 40; ++steps) {
    Rig rig(small_array(2, 1));
    Clock& clock = rig.machine.clock;
    std::optional<Status> trimmed;
    begin_to_trim_second_stripe(rig, trimmed, steps);
    // The stream goes on while the two are silent, and they keep what they were given.
    rig.disk(1).hang();
    rig.disk(2).hang();
    std::array<std::optional<Result<Buffers>>, 4> reads;
    for (uint64_t i = 0; i < reads.size(); ++i) {
      Clock::launch(rig.machine.volume().read({i * kBlockSize, kBlockSize}), reads.at(i));
    }
    clock.run_for(100ms);
    for (const size_t member : {1, 2}) {
      rig.disk(member).drop_handle();
      rig.disk(member).wake();
    }
    clock.run_until("a trim", [&] { return trimmed.has_value(); });
    ASSERT_TRUE(*trimmed);
    ASSERT_TRUE(rig.holds(kStripeOf2, filled(0, kStripeOf2))) << steps;
    clock.run_until("the reads", [&] {
      return std::ranges::all_of(reads, [](auto& it) { return it.has_value(); });
    });
  }
}

// The members stay readable, and one has the trim's commit, which the next store counts.
TEST(Seams, WhatAHaltedStoreReadsAheadIsNotServedByTheNext) {
  for (uint64_t steps = 0; steps < 40; ++steps) {
    Rig rig(small_array(2, 1));
    Clock& clock = rig.machine.clock;
    std::optional<Status> trimmed;
    begin_to_trim_second_stripe(rig, trimmed, steps);
    for (const size_t member : {1, 2}) rig.disk(member).ailments.full_at_flush = true;
    clock.run_for(20ms);
    for (uint64_t block = 0; block < 4; ++block)
      ASSERT_TRUE(rig.holds(block * kBlockSize, filled(1)));
    clock.run_for(20ms);
    for (const size_t member : {1, 2}) rig.disk(member).ailments.full_at_flush = false;
    clock.run_until("a trim", [&] { return trimmed.has_value(); });
    ASSERT_TRUE(*trimmed);
    ASSERT_TRUE(rig.holds(kStripeOf2, filled(0, kStripeOf2))) << steps;
  }
}

TEST(Seams, AnOutageDoesNotEndOnOlderCopiesOfTheMembers) {
  Rig rig(small_array(2, 1));
  rig.write(0, filled(1, kStripeOf2));
  rig.rest();
  std::vector<Medium> older;
  older.reserve(3);
  for (size_t member = 0; member < 3; ++member) older.push_back(rig.disk(member).medium);
  rig.write(0, filled(2, kStripeOf2));
  rig.rest();
  for (size_t member = 0; member < 3; ++member) {
    rig.disk(member).drop_handle();
    rig.disk(member).medium = older[member];
  }
  EXPECT_FALSE(rig.trim({kStripeOf2, kStripeOf2}) && rig.trim({0, kStripeOf2}));
  rig.machine.clock.run_for(2min);
  EXPECT_TRUE(rig.engine().status().halted);
  rig.machine.crash(Crash::kill);
}

// The zeros for the rest of the last stripe lie past the end, where a start drops logged writes.
TEST(Seams, WhatAShrinkHasCutOffComesBackAsZeros) {
  for (const Crash how : {Crash::kill, Crash::power_cut}) {
    Rig rig(small_array(2, 1));
    Clock& clock = rig.machine.clock;
    rig.write(0, filled(1, 2 * kStripeOf2));
    rig.rest();
    ASSERT_TRUE(clock.run("shrink", rig.engine().resize(kStripeOf2 + kBlockSize, true)));
    rig.machine.crash(how);
    ASSERT_TRUE(rig.machine.start());
    ASSERT_TRUE(clock.run("grow", rig.engine().resize(kMiB, false)));
    EXPECT_TRUE(rig.holds(kStripeOf2 + kBlockSize, filled(0, kStripeOf2)));
  }
}

class LateDiscards : public testing::Test {
 protected:
  void SetUp() override {
    for (Disk* disk : rig.machine.disks()) disk->remote = true;
    rig.write(0, filled(1, kMiB));
    rig.rest();
    for (Disk* disk : rig.machine.disks()) disk->discard_latency = 1h;
    ASSERT_TRUE(rig.trim({0, kMiB}));
    clock.run_until("discards", [&] { return rig.take_counts().discarded_bytes > 0; });
  }

  void expect_new_writes_to_stay() {
    for (Disk* disk : rig.machine.disks()) disk->discard_latency = {};
    rig.write(0, filled(2, kMiB));
    rig.flush();
    clock.run_for(11min);
    rig.restart();
    EXPECT_TRUE(rig.holds(0, filled(2, kMiB)));
    for (Disk* disk : rig.machine.disks()) EXPECT_EQ(rig.member(*disk).errors.checksum, 0);
    const std::vector<MemberRecord> members = Editor(rig.machine).newest_manifest().members;
    for (const MemberRecord& member : members) EXPECT_TRUE(member.discarding.empty());
  }

  Rig rig{small_array(2, 1)};
  Clock& clock = rig.machine.clock;
};

TEST_F(LateDiscards, SpareWhatTheDaemonAfterAKillWrites) {
  rig.machine.crash(Crash::kill);
  ASSERT_TRUE(rig.machine.start());
  expect_new_writes_to_stay();
}

TEST_F(LateDiscards, SpareWhatTheDaemonAfterAStopWrites) {
  static_cast<void>(rig.machine.stop());
  ASSERT_TRUE(rig.machine.start());
  expect_new_writes_to_stay();
}

TEST_F(LateDiscards, SpareWhatIsWrittenAfterTheyHaveTimedOut) {
  clock.run_for(kLongestDiscard + 10s);
  expect_new_writes_to_stay();
}

// Another member that drops out adds a manifest to those that the returning one does not get.
TEST(Seams, AReturningMembersNewestManifestIsNotOverwritten) {
  for (Duration delay{}; delay < 80ms; delay += 1ms) {
    Rig rig(small_array(2, 2));
    rig.disk(3).unplug();
    rig.write(0, filled(1));
    ASSERT_TRUE(rig.machine.stop());
    const Label label = Editor(rig.machine).label();
    const auto own = [&](unsigned side) {
      const Buffer page = Editor::read(rig.disk(3), label.geometry.manifest_start(side, 0));
      return decode_manifest(label.array, label.geometry, page).value();
    };
    const uint64_t newest =
        label.geometry.manifest_start(own(1).newer_than(own(0)) ? 1 : 0, 0) * kBlockSize;
    const uint64_t older =
        label.geometry.manifest_start(own(1).newer_than(own(0)) ? 0 : 1, 0) * kBlockSize;
    std::optional<uint64_t> first;
    rig.disk(3).on_request = [&](const IoRequest& io) {
      if (!first && io.kind == IoKind::write && (io.offset == newest || io.offset == older))
        first = io.offset;
    };
    rig.disk(3).plugged_in = true;
    rig.machine.clock.after(delay, [&rig] { rig.disk(1).unplug(); });
    ASSERT_TRUE(rig.machine.start());
    rig.machine.clock.run_for(1s);
    rig.disk(3).on_request = nullptr;
    ASSERT_EQ(first.value_or(older), older) << delay.count();
  }
}

TEST(Seams, RemovingTheSecondSuccessorLeavesOneMemberInTheSeat) {
  Rig rig(small_array(2, 1));
  Clock& clock = rig.machine.clock;
  rig.run({.writes = true});
  ASSERT_TRUE(clock.run("limit", rig.engine().limit_jobs(kStripeOf2)));
  for (int successors = 0; successors < 2; ++successors) {
    Disk& blank = rig.blank_disk();
    ASSERT_TRUE(clock.run("replace",
                          rig.engine().replace(rig.id_of(0), {blank.path, *blank.open()}, false)));
  }
  ASSERT_TRUE(clock.run("remove", rig.engine().remove(rig.id_of(4))));
  ASSERT_TRUE(clock.run("limit", rig.engine().limit_jobs(0)));
  clock.run_for(1min);
  EXPECT_EQ(rig.engine().status().members.size(), 3);
  rig.run({});
}

TEST(Seams, TwoMembersThatAnEarlierReleaseLeftInOneSeatBecomeOne) {
  Rig rig(small_array(2, 1));
  Clock& clock = rig.machine.clock;
  rig.run({.writes = true});
  ASSERT_TRUE(clock.run("limit", rig.engine().limit_jobs(kStripeOf2)));
  Disk& blank = rig.blank_disk();
  ASSERT_TRUE(
      clock.run("replace", rig.engine().replace(rig.id_of(0), {blank.path, *blank.open()}, false)));
  ASSERT_TRUE(rig.machine.stop());
  Editor(rig.machine).edit_manifest([](Manifest& manifest) {
    for (MemberRecord& member : manifest.members) member.replaced = false;
  });
  ASSERT_TRUE(rig.machine.start());
  clock.run_for(2min);
  EXPECT_EQ(rig.engine().status().members.size(), 3);
  rig.run({});
}

// The next read of the disk fails, and no other.
void fail_one_read(Disk& disk) {
  disk.on_request = [&disk, reads = 0](const IoRequest& io) mutable {
    if (io.kind != IoKind::read) return;
    disk.ailments.failed_reads = ++reads == 1 ? 100 : 0;
  };
}

TEST(Seams, AnErrorThatVanishesOnTheRetryIsCounted) {
  Rig rig(small_array(2, 1));
  rig.write(0, filled(1, kStripeOf2));
  const std::vector<RowBlock> row = rig.row(0);
  uint64_t errors = 0;
  for (const uint64_t length : {kBlockSize, kSmallStrip}) {
    fail_one_read(rig.disk_of(row[0]));
    EXPECT_TRUE(rig.holds(0, filled(1, length)));
    EXPECT_EQ(rig.member(rig.disk_of(row[0])).errors.read, ++errors);
  }
  fail_one_read(rig.disk_of(row[1]));
  rig.write(0, filled(2));
  rig.rest();
  EXPECT_EQ(rig.member(rig.disk_of(row[1])).errors.read, 1);
}

Task<> keep_asking_for_a_rebuild(Machine& machine) {
  while (!machine.going_down()) {
    const Status status = co_await machine.engine().rebuild();
    if (!status) break;
    co_await sleep_for(machine.clock, 100us);
  }
}

TEST(Seams, AStopEndsARebuildCommand) {
  for (Duration delay{}; delay < 200ms; delay += 3ms) {
    Rig rig(small_array(2, 2));
    Clock& clock = rig.machine.clock;
    rig.run({.writes = true});
    std::array<std::optional<Status>, 2> replaced;
    for (const size_t index : {0, 1}) {
      Disk& blank = rig.blank_disk();
      Clock::launch(rig.engine().replace(rig.id_of(index), {blank.path, *blank.open()}, false),
                    replaced.at(index));
    }
    clock.run_until("replace", [&] { return replaced[0] && replaced[1]; });
    rig.machine.spawn_caller(keep_asking_for_a_rebuild(rig.machine));
    clock.run_for(delay);
    ASSERT_TRUE(rig.machine.stop());
  }
}

TEST(Seams, ALateDiscardSparesADiskThatReplacesItself) {
  for (unsigned reads = 0; reads < 20; ++reads) {
    Rig rig(small_array(2, 1));
    Clock& clock = rig.machine.clock;
    rig.write(0, filled(1, kMiB));
    rig.rest();
    // These only vary the moment at which the discard lands.
    for (unsigned i = 0; i < reads; ++i) rig.read({0, kMiB});
    Disk& disk = rig.disk(0);
    disk.discard_latency = 1h;
    ASSERT_TRUE(rig.trim({0, kMiB}));
    clock.run_for(kLongestDiscard + 10s);
    disk.discard_latency = {};
    disk.drop_handle();
    clock.run_for(10ms);
    ASSERT_TRUE(
        clock.run("replace", rig.engine().replace(rig.id_of(0), {disk.path, *disk.open()}, true)));
    rig.wait_for_jobs();
    rig.restart();
    rig.write(0, filled(2, kMiB));
    clock.run_for(11min);
    rig.fail(1);
    ASSERT_TRUE(rig.holds(0, filled(2, kMiB))) << reads;
  }
}

TEST(Seams, ADiscardStaysNotedWhileAHungDiskHasIt) {
  Rig rig(small_array(2, 1));
  Clock& clock = rig.machine.clock;
  rig.write(0, filled(1, kMiB));
  rig.rest();
  Disk& disk = rig.disk(1);
  disk.on_request = [&](const IoRequest& request) {
    if (request.kind == IoKind::discard) disk.hang();
  };
  const auto noted = [&] {
    return !Editor(rig.machine).newest_manifest().members.at(rig.id_of(1)).discarding.empty();
  };
  ASSERT_TRUE(rig.trim({0, kMiB}));
  clock.run_for(3 * kLongestDiscard);
  EXPECT_TRUE(noted());
  disk.on_request = {};
  disk.wake();
  clock.run_for(3 * kLongestDiscard);
  EXPECT_FALSE(noted());
}

TEST(Seams, AReshapeRaisesCanLoseOnlyOnceItIsDurable) {
  Rig::Options options = small_array(1, 2);
  options.shape = {CodeKind::rw, 1, 2, 1};
  Rig rig(options);
  std::optional<Result<ReshapeReport>> report;
  Clock::launch(rig.engine().reshape(Shape{CodeKind::rs, 1, 2}, false), report);
  rig.machine.clock.run_until("a reshape", [&] { return rig.engine().status().can_lose == 2; });
  EXPECT_EQ(Editor(rig.machine).newest_manifest().shape.kind, CodeKind::rs);
  rig.machine.crash(Crash::power_cut);
  for (const size_t member : {1, 2}) rig.disk(member).plugged_in = false;
  rig.machine.options.force = true;
  EXPECT_TRUE(rig.machine.start());
}

TEST(Seams, TheIntentLogTakesNoMoreThanTheMembersOfAnUnfinishedReshapeHold) {
  Rig::Options options = small_array(1, 2);
  options.log_size = 128 * kKiB;
  Rig rig(options);
  Clock& clock = rig.machine.clock;
  rig.write(0, filled(1, kMiB));
  rig.rest();
  ASSERT_TRUE(clock.run("limit", rig.engine().limit_jobs(1024)));
  ASSERT_TRUE(clock.run("pause", rig.engine().pause_jobs(true)));
  ASSERT_TRUE(clock.run("reshape", rig.engine().reshape(Shape{CodeKind::rs, 2, 1}, false)));
  ASSERT_TRUE(rig.machine.stop());
  for (const size_t member : {1, 2}) rig.disk(member).plugged_in = false;
  rig.machine.options.force = true;
  rig.machine.options.on_event = [](const Event& event) {
    EXPECT_NE(event.kind, EventKind::array_failed) << event.message;
  };
  ASSERT_TRUE(rig.machine.start());
  for (uint64_t count = 1; count <= 16; ++count) {
    for (uint64_t i = 0; i < count; ++i) rig.write(i * kSmallStrip, filled(2));
    rig.flush();
    rig.rest();
  }
}

}  // namespace

}  // namespace nmraid::sim
