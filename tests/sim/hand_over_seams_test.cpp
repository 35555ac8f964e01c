// Slots that are handed to a keep, where that meets members that drop out, damage and streams.

#include <gtest/gtest.h>

#include "sim/every_moment.h"
#include "sim/volume_rig.h"

namespace nmraid::sim {
namespace {

using namespace std::chrono_literals;

// A commit with this many patches takes their tables home too.
constexpr uint64_t kStripes = 8;

// Salvage would get the other sectors of a block that has only a bad one.
void spoil(VolumeRig& rig, const RowBlock& block) {
  for (const Damage how : {Damage::garbage, Damage::bad_sector}) rig.damage(block, how);
}

// The stripes are 1. Returns the first row of stripe 0.
std::vector<RowBlock> lay_stripes(VolumeRig& rig) {
  rig.put("main", 0, 1, kStripes * rig.stripe);
  rig.settle();
  rig.restart();
  return rig.row(0);
}

// The first block of each stripe is `first` in main@a. Then all is overwritten, and not yet home.
void overwrite_after_snapshot(VolumeRig& rig, uint8_t first) {
  for (uint64_t stripe = 0; stripe < kStripes && first != 1; ++stripe)
    rig.put("main", stripe * rig.stripe, first);
  rig.snapshot("main@a");
  rig.put("main", 0, 3, kStripes * rig.stripe);
}

void expect_snapshot(VolumeRig& rig, uint8_t first) {
  for (uint64_t block = 0; block < kStripes * rig.stripe; ++block)
    EXPECT_EQ(rig.get("main@a", block), block % rig.stripe == 0 ? first : 1) << "block " << block;
}

// One member is away for a while, and another has a bad sector in the same row.
void drop_out_beside_a_bad_sector(uint8_t first) {
  const auto scene = [first](VolumeRig& rig, uint64_t steps) {
    const std::vector<RowBlock> row = lay_stripes(rig);
    spoil(rig, row[1]);
    overwrite_after_snapshot(rig, first);
    rig.machine.clock.run_steps(steps);
    const bool ended = rig.engine().status().pending == 0;
    Disk& away = rig.disk_of(row[0]);
    away.unplug();
    rig.machine.clock.run_for(5s);
    away.plugged_in = true;
    if (rig.member(away).state == MemberState::active) return ended;
    rig.add(away);
    rig.wait_for_jobs();
    rig.settle();
    expect_snapshot(rig, first);
    return ended;
  };
  at_every_moment(scene, array_for_volumes(4, 1));
}

TEST(HandOverSeams, AMemberThatReturnsBringsBackAPatchThatOnlyItsLogHas) {
  drop_out_beside_a_bad_sector(2);
}

TEST(HandOverSeams, AMemberThatReturnsBringsBackWhatItHasAtHome) {
  drop_out_beside_a_bad_sector(1);
}

TEST(HandOverSeams, AnOutageLosesNoPatchOfASlot) {
  at_every_moment([](VolumeRig& rig, uint64_t steps) {
    lay_stripes(rig);
    overwrite_after_snapshot(rig, 2);
    rig.machine.clock.run_steps(steps);
    const bool ended = rig.engine().status().pending == 0;
    for (const size_t index : {0, 1}) rig.disk(index).unplug();
    rig.machine.clock.run_for(2s);
    for (const size_t index : {0, 1}) rig.disk(index).plugged_in = true;
    rig.machine.clock.run_for(10s);
    rig.settle();
    expect_snapshot(rig, 2);
    EXPECT_EQ(rig.get("main", 0), 3);
    return ended;
  });
}

TEST(HandOverSeams, APowerCutLosesNoPatchWhoseTableWentHome) {
  at_every_moment([](VolumeRig& rig, uint64_t steps) {
    lay_stripes(rig);
    for (Disk* disk : rig.machine.disks()) disk->ailments.fragile = true;
    overwrite_after_snapshot(rig, 2);
    rig.machine.clock.run_steps(steps);
    const bool ended = rig.engine().status().pending == 0;
    rig.crash_and_start(Crash::power_cut);
    rig.settle();
    rig.fail(0);
    expect_snapshot(rig, 2);
    return ended;
  });
}

TEST(HandOverSeams, ASlotIsRepairedAndMovedUnderItsNewNumber) {
  for (const Shape shape : {Shape{CodeKind::rs, 2, 1}, Shape{CodeKind::rs, 6, 2}}) {
    Rig::Options options = array_for_volumes(shape.data, shape.parity);
    options.extra_members = 1;
    VolumeRig rig(options);
    const std::vector<RowBlock> row = lay_stripes(rig);
    overwrite_after_snapshot(rig, 1);
    rig.settle();
    rig.damage(row[0], Damage::garbage);
    EXPECT_EQ(rig.get("main@a", 0), 1);
    rig.machine.clock.run_for(200ms);
    rig.crash_and_start(Crash::power_cut);
    rig.must(rig.engine().scrub(true));
    rig.wait_for_jobs();
    rig.damage(row[1], Damage::garbage);
    rig.must(rig.engine().remove(rig.member(rig.disk_of(row.back())).id, false));
    rig.wait_for_jobs();
    rig.restart();
    expect_snapshot(rig, 1);
  }
}

TEST(HandOverSeams, ABadSectorThatAReadHasMetIsRepaired) {
  at_every_moment([](VolumeRig& rig, uint64_t steps) {
    const std::vector<RowBlock> row = lay_stripes(rig);
    spoil(rig, row[0]);
    overwrite_after_snapshot(rig, 1);
    rig.machine.clock.run_steps(steps);
    const bool ended = rig.engine().status().pending == 0;
    EXPECT_EQ(rig.get("main@a", 0), 1);
    rig.settle();
    rig.disk_of(row[1]).unplug();
    EXPECT_EQ(rig.get("main@a", 0), 1);
    return ended;
  });
}

TEST(HandOverSeams, ALossThatNobodyHasSeenGoesWithTheSnapshot) {
  VolumeRig rig;
  const std::vector<RowBlock> row = lay_stripes(rig);
  const uint64_t used = rig.volumes().space().used;
  rig.put("main", 0, 7);
  rig.settle();
  rig.restart();
  for (const RowBlock& block : {row.front(), row.back()}) spoil(rig, block);
  overwrite_after_snapshot(rig, 1);
  rig.settle();
  EXPECT_EQ(rig.get("main@a", 0), VolumeRig::kUnreadable);
  EXPECT_EQ(rig.get("main@a", 1), 1);
  rig.must(rig.volumes().rollback({"main", "a"}, "undo"));
  rig.settle();
  EXPECT_EQ(rig.get("main", 0), VolumeRig::kUnreadable);
  EXPECT_EQ(rig.get("main", 1), 1);
  EXPECT_EQ(rig.get("main@undo", 0), 3);
  rig.destroy("main@a");
  rig.destroy("main@undo");
  rig.put("main", 0, 4);
  rig.settle();
  EXPECT_EQ(rig.engine().status().state, ArrayState::healthy);
  EXPECT_EQ(rig.volumes().space().used, used);
}

// How often a stream over all of main makes the first member flush.
uint64_t flushes_of_a_stream(bool written_before, bool partly_kept = false) {
  Rig::Options options = array_for_volumes(4, 2);
  options.strip_size = 64 * kKiB;
  options.member_size = kGiB;
  options.size = 64 * kMiB;
  options.memory = 64 * kMiB;
  options.spinning = true;
  VolumeRig rig(options);
  const Load stream{.writes = true};
  if (written_before) rig.run(stream);
  rig.snapshot("main@a");
  for (uint64_t block = 0; partly_kept && block < *options.size / kBlockSize; block += rig.stripe)
    rig.put("main", block, 1);
  rig.settle();
  uint64_t flushes = 0;
  rig.disk(0).on_request = [&](const IoRequest& request) {
    if (request.kind == IoKind::flush) ++flushes;
  };
  rig.run(stream);
  rig.disk(0).on_request = nullptr;
  return flushes;
}

TEST(HandOverSeams, AStreamToUnwrittenStripesSharesItsCommits) {
  EXPECT_LE(flushes_of_a_stream(false), 4 * flushes_of_a_stream(true));
}

TEST(HandOverSeams, AStreamOverStripesThatArePartlyKeptSharesItsCommits) {
  EXPECT_LE(flushes_of_a_stream(true, true), 8 * flushes_of_a_stream(true));
}

TEST(HandOverSeams, ATrimOfSparseStripesGivesRoomBack) {
  VolumeRig rig;
  constexpr uint64_t kSparse = 64;
  rig.create("thin", kSparse * rig.stripe);
  for (uint64_t stripe = 0; stripe < kSparse; ++stripe) rig.put("thin", stripe * rig.stripe, 1);
  rig.snapshot("thin@a");
  rig.settle();
  const uint64_t before = rig.volumes().space().used;
  rig.put("thin", 0, 0, kSparse * rig.stripe);
  rig.settle();
  EXPECT_LT(rig.volumes().space().used, before / 2);
  EXPECT_EQ(rig.get("thin@a", 0), 1);
}

}  // namespace
}  // namespace nmraid::sim
