// What the array does by itself, and what it says, when members and the admin get in its way.

#include <gtest/gtest.h>

#include <algorithm>

#include "array/pool/members/health.h"
#include "control/advice.h"
#include "control/results.h"
#include "format/manifest.h"
#include "sim/rig.h"

namespace nmraid::sim {
namespace {

using namespace std::chrono_literals;

// A full 2+1 array whose jobs take 16 seconds.
class Healing : public testing::Test {
 protected:
  Healing() {
    rig.machine.options.on_event = [this](const Event& event) { events.push_back(event.kind); };
    fill();
    rig.restart();
    EXPECT_TRUE(clock.run("limit", rig.engine().limit_jobs(64 * kKiB)));
  }

  void fill() { rig.run({.writes = true, .request = 64 * kKiB}); }
  void verify() { rig.run({.request = 64 * kKiB}); }
  ArrayStatus status() { return rig.engine().status(); }

  std::optional<MemberStatus> entry(const Disk& disk) {
    for (const MemberStatus& member : status().members) {
      if (member.path == disk.path) return member;
    }
    return {};
  }

  Result<AddReport> add(Disk& disk, const AddOptions& options) {
    clock.run_until("closing a member", [&disk] { return !disk.in_use(); });
    return clock.run("add", rig.engine().add({disk.path, *disk.open()}, options));
  }

  Disk& add_spare() {
    Disk& spare = rig.blank_disk();
    EXPECT_TRUE(add(spare, {.spare = true}));
    return spare;
  }

  Disk& begin_replacing(const Disk& old) {
    Disk& successor = rig.blank_disk();
    EXPECT_TRUE(clock.run(
        "replace",
        rig.engine().replace(entry(old)->id, {successor.path, *successor.open()}, false)));
    clock.run_for(2s);
    return successor;
  }

  void drop(const Disk& disk) { rig.engine().member_gone(entry(disk)->id, "it was unplugged"); }
  Status wait(Awaited jobs) { return clock.run("a job", rig.engine().wait_for_jobs(jobs)); }

  Status scrub(bool dry_run = false) {
    EXPECT_TRUE(clock.run("scrub", rig.engine().scrub(dry_run)));
    return wait(Awaited::scrub);
  }

  // Damages one block of each of 40 rows.
  void rot(Disk& disk) {
    Random random(1);
    for (uint64_t stripe = 0; stripe < 40; ++stripe) {
      const auto row = clock.run("locate", rig.engine().locate(stripe * 16 * kKiB));
      const auto block = std::ranges::find(*row, disk.path, &RowBlock::path);
      disk.medium.damage(block->offset / kBlockSize, Damage::garbage, random);
    }
  }

  std::vector<EventKind> events;
  Rig rig{{.shape = {CodeKind::rs, 2, 1},
           .size = kMiB,
           .memory = kMiB,
           .strip_size = 8 * kKiB,
           .log_size = 128 * kKiB,
           .member_size = 8 * kMiB}};
  Clock& clock = rig.machine.clock;
  Disk& first = rig.disk(0);
};

TEST_F(Healing, AReplacementWhoseTargetDropsOutFails) {
  drop(begin_replacing(first));
  EXPECT_FALSE(wait(Awaited::redundancy));
  EXPECT_EQ(std::ranges::count(events, EventKind::job_failed), 1);
  EXPECT_EQ(std::ranges::count(events, EventKind::job_finished), 0);
  EXPECT_EQ(entry(first)->state, MemberState::active);
  EXPECT_FALSE(entry(first)->leaving);
  EXPECT_FALSE(may_be_taken_out(status(), *entry(first)));
}

TEST_F(Healing, ACancelledReplacementStaysCancelled) {
  const Disk& successor = begin_replacing(first);
  ASSERT_TRUE(clock.run("cancel", rig.engine().cancel_job()));
  rig.restart();
  EXPECT_FALSE(status().job);
  EXPECT_FALSE(entry(successor));
  EXPECT_FALSE(entry(first)->leaving);
  EXPECT_EQ(std::ranges::count(events, EventKind::job_cancelled), 1);
}

TEST_F(Healing, ACancelledReliefLeavesTheFailingMemberInUntilItDropsOut) {
  rot(first);
  ASSERT_TRUE(scrub());
  const Disk& spare = add_spare();
  clock.run_for(2s);
  ASSERT_EQ(entry(spare)->state, MemberState::rebuilding);
  ASSERT_TRUE(clock.run("cancel", rig.engine().cancel_job()));
  rig.restart();
  clock.run_for(1min);
  EXPECT_EQ(entry(spare)->state, MemberState::spare);
  drop(first);
  ASSERT_TRUE(wait(Awaited::redundancy));
  EXPECT_EQ(entry(spare)->state, MemberState::active);
  verify();
}

TEST_F(Healing, NeitherACancelNorAPausedScrubHoldsTheNextRebuild) {
  add_spare();
  drop(first);
  clock.run_for(2s);
  ASSERT_TRUE(clock.run("cancel", rig.engine().cancel_job()));
  ASSERT_TRUE(status().rebuild_stopped);
  ASSERT_TRUE(clock.run("rebuild", rig.engine().rebuild()));
  ASSERT_TRUE(wait(Awaited::all));

  add_spare();
  ASSERT_TRUE(clock.run("scrub", rig.engine().scrub(false)));
  ASSERT_TRUE(clock.run("pause", rig.engine().pause_jobs(true)));
  drop(rig.disk(1));
  clock.run_for(1min);
  EXPECT_EQ(status().state, ArrayState::healthy);
  EXPECT_EQ(status().job->kind, JobKind::scrub);
  EXPECT_TRUE(status().job->paused);
}

TEST_F(Healing, AMemberThatMissedLittleWinsItsSeatBack) {
  const Disk& spare = add_spare();
  drop(first);
  rig.run({.writes = true, .request = kBlockSize, .depth = 1, .random_requests = 2});
  clock.run_for(2s);
  ASSERT_TRUE(add(first, {.returning_only = true}));
  EXPECT_LT(rig.wait_for_jobs(), 3);
  rig.restart();
  EXPECT_EQ(entry(first)->state, MemberState::active);
  EXPECT_EQ(entry(spare)->state, MemberState::spare);
  drop(rig.disk(1));
  rig.wait_for_jobs();
  drop(rig.disk(2));
  verify();
}

TEST_F(Healing, AMemberThatMissedMoreThanTheSpareBecomesTheSpare) {
  drop(first);
  fill();
  const Disk& spare = add_spare();
  clock.run_for(12s);
  ASSERT_TRUE(add(first, {.returning_only = true}));
  EXPECT_LT(rig.wait_for_jobs(), 8);
  EXPECT_EQ(entry(first)->state, MemberState::spare);
  EXPECT_EQ(entry(spare)->state, MemberState::active);
  drop(rig.disk(1));
  verify();
}

TEST_F(Healing, AMemberThatDropsWritesIsNotCountedOnUntilAScrubHasRepairedIt) {
  first.ailments.dropped_writes = 100;
  fill();
  EXPECT_FALSE(scrub());
  EXPECT_EQ(entry(first)->damage, MemberDamage::unrepairable);
  ASSERT_TRUE(clock.run("clear", rig.engine().clear_errors({})));
  rig.restart();
  rig.wait_for_jobs();
  EXPECT_EQ(status().state, ArrayState::degraded);
  EXPECT_EQ(status().can_lose, 0U);
  EXPECT_FALSE(clock.run("fail", rig.engine().fail(entry(rig.disk(1))->id)));
  first.ailments = {};
  EXPECT_TRUE(scrub());
  EXPECT_EQ(status().can_lose, 1U);
}

TEST_F(Healing, DamageThatADryRunHasFoundShows) {
  rot(first);
  EXPECT_TRUE(scrub(true));
  EXPECT_EQ(status().can_lose, 0U);
  EXPECT_EQ(advise(status()).back().command, "nmraid scrub sim");
  EXPECT_TRUE(scrub());
  EXPECT_EQ(status().can_lose, 1U);
}

TEST_F(Healing, ACleanScrubEndsTheAlarmAndKeepsTheCounts) {
  rot(first);
  ASSERT_TRUE(scrub());
  rig.restart();
  EXPECT_TRUE(entry(first)->failing);
  ASSERT_TRUE(scrub());
  EXPECT_FALSE(entry(first)->failing);
  EXPECT_EQ(entry(first)->errors.checksum, 40U);
}

TEST_F(Healing, ADiskThatKeepsDroppingOutStaysOutUntilTheAdminAddsIt) {
  for (unsigned dropouts = 1; dropouts <= 3; ++dropouts) {
    first.ailments.failed_writes = 100;
    // This writes a manifest to every member.
    ASSERT_TRUE(clock.run("limit", rig.engine().limit_jobs(0)));
    first.ailments = {};
    EXPECT_EQ(static_cast<bool>(add(first, {.returning_only = true})), dropouts < 3);
  }
  EXPECT_NE(entry(first)->reason.find("3 times"), std::string::npos);
  EXPECT_TRUE(add(first, {}));
}

TEST_F(Healing, AQueuedCommandNeverActsOnTheMemberThatHasTakenAnId) {
  const MemberStatus old = *entry(add_spare());
  ASSERT_TRUE(clock.run("remove", rig.engine().remove({old.id, old.uuid})));
  const Disk& next = add_spare();
  ASSERT_EQ(entry(next)->id, old.id);
  EXPECT_FALSE(clock.run("remove", rig.engine().remove({old.id, old.uuid})));
  EXPECT_FALSE(clock.run("fail", rig.engine().fail({old.id, old.uuid})));
  EXPECT_EQ(entry(next)->state, MemberState::spare);
}

TEST_F(Healing, AnArrayThatCanListNoMoreMembersStillTakesANewDisk) {
  // Spares that fit the other members, and not the one that has grown.
  first.size *= 2;
  ASSERT_TRUE(clock.run("grow", rig.engine().use_grown_members()));
  while (status().members.size() < Manifest::kMaxMembers)
    ASSERT_TRUE(add(rig.blank_disk(), {.spare = true}));
  EXPECT_EQ(status().members.back().too_small_for, std::vector{entry(first)->id});
  drop(first);
  ASSERT_TRUE(add(rig.machine.new_disk(first.size), {}));
  rig.wait_for_jobs();
  EXPECT_EQ(status().state, ArrayState::healthy);
}

TEST(Health, ErrorsFadeAndAddUpAcrossMonths) {
  constexpr uint64_t kMonth = uint64_t{30} * 86400;
  MemberHealth health;
  for (uint64_t month = 1; month <= 3; ++month) {
    for (unsigned i = 0; i < 20; ++i) note_error(health, month * kMonth);
    EXPECT_EQ(is_failing(health, month * kMonth), month == 3);
  }
  EXPECT_EQ(recent_errors(health, 0), 35U);
  EXPECT_EQ(recent_errors(health, 5 * kMonth), 8U);
  EXPECT_EQ(recent_errors(health, 500 * kMonth), 0U);
}

TEST(Health, DropoutsThatLieDaysApartAreNotInARow) {
  MemberHealth health;
  for (uint64_t day = 2; day < 20; day += 2) note_dropout(health, day * 86400);
  EXPECT_FALSE(keeps_dropping_out(health));
}

}  // namespace
}  // namespace nmraid::sim
