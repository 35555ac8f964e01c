// How long the array waits for a member, and what becomes of one that was slow.

#include <gtest/gtest.h>

#include "sim/rig.h"

namespace nmraid::sim {
namespace {

using namespace std::chrono_literals;

struct SlowRig : Rig {
  explicit SlowRig(unsigned data = 2) : Rig(small_array(data, 1)) {
    machine.options.on_event = [this](const Event& event) {
      if (event.kind == EventKind::member_failed) ++failures;
    };
    write(0, filled(1, kMiB));
    restart();
    rest();
  }

  Duration time_of(const std::function<void()>& work) {
    const Duration began = clock.now();
    work();
    return clock.now() - began;
  }
  Task<Status> write_through() {
    const Buffer data = filled(2);
    const Status status = co_await machine.volume().write(0, data);
    if (!status) co_return status;
    // This writes a manifest to every member.
    co_return co_await engine().limit_jobs(0);
  }
  Duration time_of_a_write(bool succeeds = true) {
    return time_of(
        [&] { EXPECT_EQ(static_cast<bool>(clock.run("a write", write_through())), succeeds); });
  }
  Disk& add_spare() {
    Disk& spare = blank_disk();
    EXPECT_TRUE(clock.run("add", engine().add({spare.path, *spare.open()}, {.spare = true})));
    return spare;
  }
  void wake_after(Duration delay, size_t index) {
    disk(index).hang();
    clock.after(delay, [this, index] { disk(index).wake(); });
  }
  bool healthy() { return engine().status().state == ArrayState::healthy; }

  Clock& clock = machine.clock;
  unsigned failures = 0;
};

TEST(SlowMembers, OneThatIsNotNeededIsDroppedAndTakenBackAndCostsNoSpare) {
  for (const bool remote : {false, true}) {
    SlowRig rig;
    rig.disk(1).remote = remote;
    const Disk& spare = rig.add_spare();
    rig.wake_after(4min, 1);
    EXPECT_LT(rig.time_of_a_write(), 31s);
    EXPECT_TRUE(rig.member(rig.disk(1)).keeps_place);
    rig.clock.run_for(4min);
    EXPECT_TRUE(rig.healthy());
    EXPECT_EQ(rig.member(rig.disk(1)).state, MemberState::active);
    EXPECT_EQ(rig.member(spare).state, MemberState::spare);
    EXPECT_LT(spare.counts.written_bytes, 4 * kMiB);
  }
}

TEST(SlowMembers, ASpareStepsInAfterFiveMinutesOrWhenItIsClearSooner) {
  for (unsigned news = 0; news < 4; ++news) {
    SlowRig rig;
    const Disk& spare = rig.add_spare();
    rig.disk(1).hang();
    rig.time_of_a_write();
    rig.clock.run_for(1min);
    ASSERT_EQ(rig.member(spare).state, MemberState::spare);
    if (news == 0) rig.clock.run_for(4min);
    if (news == 1) rig.disk(1).unplug();
    if (news == 2) rig.fail(1);
    if (news == 3) static_cast<void>(rig.clock.run("rebuild", rig.engine().rebuild()));
    rig.clock.run_for(10s);
    EXPECT_EQ(rig.member(spare).state, MemberState::active) << news;
  }
}

TEST(SlowMembers, OneThatIsNeededHasThreeMinutes) {
  SlowRig rig;
  rig.fail(0);
  rig.failures = 0;
  rig.wake_after(170s, 1);
  EXPECT_GE(rig.time_of_a_write(), 170s);
  EXPECT_EQ(rig.failures, 0);
  rig.disk(1).hang();
  const Duration waited = rig.time_of_a_write(false);
  EXPECT_TRUE(waited >= 3min && waited < 200s);
}

TEST(SlowMembers, AStopAndTheAdminsTimeoutCutTheWaitShort) {
  SlowRig rig;
  rig.disk(1).hang();
  rig.disk(2).hang();
  rig.write(0, filled(2));
  EXPECT_LT(rig.time_of([&] { static_cast<void>(rig.machine.stop()); }), 45s);
  for (Disk* disk : rig.machine.disks()) disk->wake();
  rig.machine.options.longest_wait = 30s;
  ASSERT_TRUE(rig.machine.start());
  rig.disk(1).hang();
  rig.disk(2).hang();
  EXPECT_LT(rig.time_of_a_write(false), 45s);
}

TEST(SlowMembers, DisksThatWakeInTurnAllStay) {
  SlowRig rig(7);
  rig.machine.put_to_sleep(rig.machine.disks(), 7s);
  EXPECT_TRUE(rig.holds(kMiB / 2, filled(1)));
  rig.clock.run_for(2min);
  rig.machine.put_to_sleep(rig.machine.disks(), 7s);
  EXPECT_GE(rig.time_of_a_write(), 56s);
  EXPECT_EQ(rig.failures, 0);
}

TEST(SlowMembers, AReadDoesNotWaitForADeadDiskAmongSleepingOnes) {
  for (size_t dead = 0; dead < 3; ++dead) {
    SlowRig rig;
    for (size_t index = 0; index < 3; ++index) rig.wake_after(index == dead ? 10min : 10s, index);
    EXPECT_LT(rig.time_of([&] { EXPECT_TRUE(rig.holds(0, filled(1, kMiB))); }), 35s) << dead;
    EXPECT_EQ(rig.failures, 0);
    rig.clock.run_for(3min);
    EXPECT_EQ(rig.failures, 1);
  }
}

TEST(SlowMembers, AStartWaitsOnlyForThoseThatItNeeds) {
  for (const bool force : {false, true}) {
    SlowRig rig;
    ASSERT_TRUE(rig.machine.stop());
    rig.machine.options.force = force;
    rig.wake_after(100s, 0);
    rig.wake_after(4min, 1);
    EXPECT_LT(rig.time_of([&] { ASSERT_TRUE(rig.machine.start()); }), 130s);
    EXPECT_TRUE(rig.holds(0, filled(1, kMiB)));
    rig.clock.run_for(3min);
    EXPECT_TRUE(rig.healthy());
  }
  SlowRig rig;
  ASSERT_TRUE(rig.machine.stop());
  rig.disk(0).hang();
  EXPECT_LT(rig.time_of([&] { ASSERT_TRUE(rig.machine.start()); }), 31s);
  rig.machine.crash(Crash::kill);
  rig.disk(1).hang();
  const Duration waited = rig.time_of([&] { EXPECT_FALSE(rig.machine.start()); });
  EXPECT_TRUE(waited >= 3min && waited < 215s);
}

TEST(SlowMembers, RequestsWaitForTheSecondTryOfASlowStart) {
  SlowRig rig;
  rig.machine.crash(Crash::power_cut);
  rig.disk(1).ailments.extra_latency = 3s;
  rig.disk(0).ailments.failed_writes = 2;
  ASSERT_TRUE(rig.machine.start());
  EXPECT_EQ(rig.failures, 1);
  EXPECT_TRUE(rig.holds(0, filled(1, kMiB)));
}

TEST(SlowMembers, ASlowBadSectorIsRepairedOrPassed) {
  for (const bool rebuilding : {false, true}) {
    SlowRig rig;
    const std::vector<RowBlock> row = rig.row(kMiB / 2);
    rig.damage(row[0]);
    rig.disk_of(row[0]).ailments.error_recovery = 35s;
    if (rebuilding) {
      ASSERT_TRUE(rig.clock.run("fail", rig.engine().fail(rig.member(rig.disk_of(row[1])).id)));
      rig.failures = 0;
      rig.add(rig.blank_disk());
    } else {
      ASSERT_TRUE(rig.clock.run("scrub", rig.engine().scrub(false)));
    }
    static_cast<void>(rig.clock.run("a job", rig.engine().wait_for_jobs()));
    EXPECT_EQ(rig.failures, 0);
    EXPECT_EQ(rig.engine().status().volume.lost.empty(), !rebuilding);
    EXPECT_GT(rig.member(rig.disk_of(row[0])).errors.read, 0);
  }
}

TEST(SlowMembers, ASlowDiscardIsTheLast) {
  for (const bool blocks_the_disk : {false, true}) {
    SlowRig rig;
    Disk& slow = rig.disk(1);
    unsigned discards = 0;
    slow.discard_latency = 40s;
    slow.on_request = [&](const IoRequest& request) {
      if (request.kind == IoKind::discard && ++discards == 1 && blocks_the_disk)
        rig.wake_after(40s, 1);
    };
    for (const uint64_t offset : {kMiB / 4, kMiB / 2}) {
      ASSERT_TRUE(rig.trim({offset, kMiB / 4}));
      rig.clock.run_for(5s);
      rig.time_of_a_write();
      rig.clock.run_for(15min);
    }
    EXPECT_EQ(discards, 1);
    EXPECT_EQ(rig.failures, 0);
    EXPECT_TRUE(rig.member(slow).slow_discards);
  }
}

TEST(SlowMembers, ADiscardThatWasGivenUpLateHitsNoWrite) {
  for (unsigned minutes = 2; minutes < 12; ++minutes) {
    SlowRig rig;
    Disk& slow = rig.disk(1);
    slow.remote = true;
    slow.discard_latency = 1h;
    ASSERT_TRUE(rig.trim({0, kMiB}));
    rig.clock.run_for(1min * minutes);
    slow.discard_latency = {};
    slow.drop_handle();
    rig.time_of_a_write();
    rig.clock.run_for(1min * (11 - minutes));
    rig.write(0, filled(3, kMiB));
    rig.clock.run_for(11min);
    ASSERT_TRUE(rig.clock.run("scrub", rig.engine().scrub(true)));
    rig.wait_for_jobs();
    EXPECT_EQ(rig.engine().status().last_scrub.damaged_blocks, 0) << minutes;
  }
}

TEST(SlowMembers, AWriteGetsASecondTryAndAFlushDoesNot) {
  for (const IoKind kind : {IoKind::write, IoKind::flush}) {
    SlowRig rig;
    Disk& disk = rig.disk(1);
    bool struck = false;
    disk.on_request = [&](const IoRequest& request) {
      if (request.kind != kind || std::exchange(struck, true)) return;
      disk.ailments.failed_writes = 100;
      rig.clock.after(50ms, [&disk] { disk.ailments = {}; });
    };
    rig.time_of_a_write();
    EXPECT_EQ(rig.failures, kind == IoKind::flush ? 1 : 0);
    EXPECT_GT(rig.member(disk).errors.write, 0);
  }
}

}  // namespace
}  // namespace nmraid::sim
