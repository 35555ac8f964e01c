// What volumes and snapshots may count on when the array has no room left.

#include <gtest/gtest.h>

#include "async/sync.h"
#include "format/catalog.h"
#include "sim/volume_rig.h"

namespace nmraid::sim {
namespace {

using namespace std::chrono_literals;

TEST(FullArray, OnlyTheWriterThatLacksRoomIsStopped) {
  VolumeRig rig;
  rig.create("thin", 1024);
  rig.put("thin", 0, 1, rig.stripe);
  rig.snapshot("thin@a");
  rig.create("ballast", rig.volumes().space().free / kBlockSize - 16 * rig.stripe, false);
  Status status;
  uint64_t block = 0;
  for (; status; block += rig.stripe)
    status = rig.attempt(rig.putting("thin", block % 1024, 2, rig.stripe));
  EXPECT_EQ(status.error().code, Errc::no_space);
  EXPECT_LT(block, 1024U);
  rig.put("main", 0, 3, 256);
  rig.settle();
  EXPECT_EQ(rig.get("thin@a", 0), 1);
  rig.destroy("thin@a");
  rig.destroy("ballast");
  rig.settle();
  rig.put("thin", 0, 4, 1024);
}

Task<Status> overwrite_until(VolumeRig& rig, uint64_t blocks, const bool& over) {
  Status status;
  for (uint64_t block = 0; status && !over; block = (block + 5) % blocks) {
    status = co_await rig.putting("busy", block, 3);
    co_await sleep_for(rig.machine.clock, 10us);
  }
  co_return status;
}

// Each write claims room for its old block, although that is kept already.
TEST(FullArray, OtherWritersClaimsRefuseNoCommand) {
  constexpr uint64_t kBlocks = 1024;
  VolumeRig rig;
  rig.create("busy", kBlocks);
  rig.put("busy", 0, 1, kBlocks);
  rig.snapshot("busy@a");
  rig.put("busy", 0, 2, kBlocks);
  rig.create("quiet", 1);
  rig.settle();
  rig.create("ballast", rig.volumes().space().free / kBlockSize - 40 * rig.stripe, false);
  bool over = false;
  std::optional<Status> written;
  rig.launch(overwrite_until(rig, kBlocks, over), written);
  for (unsigned round = 0; round < 20; ++round) {
    rig.machine.clock.run_for(round * 1ms);
    rig.must(rig.marking("quiet@b", true));
    rig.create("new", 16 * rig.stripe, false);
    rig.must(rig.volumes().resize("new", 28 * rig.stripe * kBlockSize, false, {}));
    rig.destroy("new");
    rig.destroy("quiet@b");
  }
  over = true;
  rig.wait_for_calls();
  EXPECT_TRUE(written.value());
}

TEST(FullArray, ANewVolumeGetsTheRoomThatCachedTrimsWillFree) {
  VolumeRig rig;
  rig.create("thin", 1024);
  rig.snapshot("thin@a");
  for (uint64_t stripe = 0; stripe < 40; ++stripe) rig.put("thin", stripe * rig.stripe, 1);
  rig.settle();
  const uint64_t free = rig.volumes().space().free / kBlockSize;
  for (uint64_t stripe = 0; stripe < 40; ++stripe) rig.put("thin", stripe * rig.stripe, 0);
  rig.create("new", free + 25 * rig.stripe, false);
  EXPECT_TRUE(rig.has("new"));
}

// The new member's room can be used only once stripes have moved to it, and the mover takes turns
// with commands.
TEST(FullArray, AWriteThatNeedsAMoveOutwaitsSlowCommands) {
  Rig::Options options = array_for_volumes(1, 1);
  options.member_size = 48 * kMiB;
  VolumeRig rig(options);
  rig.create("rest", 72 * kMiB / kBlockSize);
  const uint64_t written = rig.volumes().space().free / kBlockSize - 4 * rig.stripe;
  rig.put("rest", 0, 1, written);
  rig.settle();
  rig.add(rig.blank_disk());
  rig.wait_for_jobs();
  rig.disk(0).ailments.extra_latency = 200ms;
  std::array<std::optional<Status>, 200> answers;
  for (auto& answer : answers) rig.launch(rig.engine().limit_jobs(0), answer);
  const uint64_t more = rig.volumes().space().free / kBlockSize - 4 * rig.stripe;
  rig.put("rest", written, 2, more);
  rig.flush();
  rig.wait_for_calls();
  EXPECT_EQ(rig.get("rest", written + more - 1), 2);
}

// `main` has reserved all of it.
Rig::Options array_for_main() {
  Rig::Options options = array_for_volumes();
  options.size.reset();
  options.member_size = 10 * kMiB;
  options.log_size = kMiB;
  return options;
}

// Until no room is left.
void overwrite_main(VolumeRig& rig, uint8_t byte) {
  for (uint64_t block = 0; rig.attempt(rig.putting("main", block, byte, rig.stripe));)
    block += rig.stripe;
}

TEST(FullArray, DestroyedSnapshotsAndBookmarksLeaveAReservedVolumeItsRoom) {
  for (const bool bookmarked : {false, true}) {
    VolumeRig rig(array_for_main());
    const uint64_t blocks = rig.machine.volume().size() / kBlockSize;
    rig.put("main", 0, 1, blocks / 2);
    if (bookmarked) rig.must(rig.marking("main@b", true));
    rig.snapshot("main@a");
    overwrite_main(rig, 2);
    EXPECT_EQ(rig.get("main", blocks - 1), 0);
    rig.destroy("main@a");
    rig.put("main", 0, 3, blocks);
    rig.settle();
    EXPECT_LE(rig.volumes().space().used, blocks * kBlockSize);
  }
}

TEST(FullArray, AReservedVolumeOutwaitsDiscardsThatHoldUpTheWalkForItsRoom) {
  VolumeRig rig(array_for_main());
  const uint64_t blocks = rig.machine.volume().size() / kBlockSize;
  rig.put("main", 0, 1, blocks / 2);
  rig.snapshot("main@a");
  for (Disk* disk : rig.machine.disks()) disk->discard_latency = 1h;
  overwrite_main(rig, 2);
  rig.machine.clock.run_for(5s);
  rig.crash_and_start(Crash::kill);
  rig.destroy("main@a");
  rig.put("main", 0, 3, blocks);
  EXPECT_EQ(rig.get("main", blocks - 1), 3);
}

// The snapshot and the restored blocks do not fit side by side.
TEST(FullArray, ARollbackEndsOnceItsSnapshotIsDestroyed) {
  for (const uint8_t byte : {uint8_t{0}, uint8_t{2}}) {
    VolumeRig rig(array_for_main());
    const uint64_t blocks = rig.machine.volume().size() / kBlockSize;
    rig.put("main", 0, 1, blocks / 3 * 2);
    rig.snapshot("main@a");
    overwrite_main(rig, byte);
    for (int again = 0; again <= byte; ++again) rig.must(rig.volumes().rollback({"main", "a"}, ""));
    rig.machine.clock.run_for(30s);
    rig.destroy("main@a");
    rig.machine.clock.run_for(5min);
    EXPECT_EQ(rig.volumes().find("main")->kept, 0U);
    EXPECT_TRUE(rig.holds(0, filled(1, blocks / 3 * 2 * kBlockSize)));
    rig.put("main", 0, 3, blocks);
  }
}

TEST(FullArray, ClaimsForTheWorstCaseDoNotRefuseAReshape) {
  VolumeRig rig(array_for_main());
  const uint64_t blocks = rig.machine.volume().size() / kBlockSize;
  rig.put("main", 0, 1, blocks - 24 * rig.stripe);
  rig.snapshot("main@a");
  for (uint64_t stripe = 0; stripe < 40; ++stripe) rig.put("main", stripe * rig.stripe, 2);
  rig.must(rig.volumes().rollback({"main", "a"}, ""));
  const Shape same = rig.engine().status().shape;
  EXPECT_TRUE(rig.machine.clock.run("reshape", rig.engine().reshape(same, true)));
}

TEST(FullArray, AReservedVolumeWithUnwrittenRoomCanHaveASnapshot) {
  VolumeRig rig(array_for_main());
  ASSERT_EQ(rig.volumes().space().free, 0U);
  rig.put("main", 0, 1, 64);
  rig.snapshot("main@a");
  rig.put("main", 0, 2, 64);
  rig.settle();
  EXPECT_EQ(rig.get("main@a", 63), 1);
}

void reserve_the_rest(VolumeRig& rig) {
  rig.settle();
  rig.create("ballast", rig.volumes().space().free / kBlockSize, false);
}

void expect_rollbacks_to_end(VolumeRig& rig) {
  rig.machine.clock.run_for(10min);
  EXPECT_EQ(rig.volumes().find("main")->kept, 0U);
}

// A power cut or an outage would take that room back from the writes that were promised it.
TEST(FullArray, RoomThatAReshapeBringsIsFreeOnlyWhenThatIsDurable) {
  VolumeRig rig(array_for_volumes(2, 2));
  reserve_the_rest(rig);
  std::optional<Result<ReshapeReport>> outcome;
  for (Disk* disk : rig.machine.disks()) disk->hang();
  Clock::launch(rig.engine().reshape(Shape{CodeKind::rs, 3, 1}, false), outcome);
  rig.machine.clock.run_for(1s);
  EXPECT_EQ(rig.volumes().space().free, 0U);
  for (Disk* disk : rig.machine.disks()) disk->wake();
  rig.machine.clock.run_until("a reshape", [&outcome] { return outcome.has_value(); });
  EXPECT_GT(rig.volumes().space().free, 0U);
}

TEST(FullArray, ADestroyedCloneLeavesAReservedVolumeItsRoom) {
  VolumeRig rig;
  const uint64_t blocks = rig.machine.volume().size() / kBlockSize;
  rig.put("main", 0, 1, blocks / 2);
  rig.snapshot("main@a");
  rig.must(rig.volumes().clone({"main", "a"}, "clone", {}));
  reserve_the_rest(rig);
  overwrite_main(rig, 2);
  rig.destroy("main@a");
  rig.destroy("clone");
  rig.put("main", blocks / 2, 3, blocks / 2);
  EXPECT_EQ(rig.get("main", blocks - 1), 3);
}

// Each pack has blocks from all over the volume, so none comes free before most stripes are back.
TEST(FullArray, ARollbackEndsThoughItsKeptBlocksAreScattered) {
  Rig::Options options = array_for_volumes();
  options.size = 4 * kMiB;
  VolumeRig rig(options);
  const uint64_t blocks = *options.size / kBlockSize;
  rig.put("main", 0, 1, blocks);
  rig.snapshot("main@a");
  const uint64_t packs = blocks / rig.stripe;
  for (uint64_t pack = 0; pack < packs; ++pack, rig.rest()) {
    for (uint64_t block = pack; block < blocks; block += packs) rig.put("main", block, 2);
  }
  rig.put("main", 0, 0, blocks);
  rig.settle();
  rig.must(rig.volumes().set("main", {.thin = true}));
  reserve_the_rest(rig);
  rig.must(rig.volumes().rollback({"main", "a"}, ""));
  rig.destroy("main@a");
  expect_rollbacks_to_end(rig);
  EXPECT_TRUE(rig.holds(0, filled(1, blocks * kBlockSize)));
}

// Together they could take all slots that are in reserve.
TEST(FullArray, WholeStripesOfARollbackLeaveASlotForAFirstWrite) {
  Rig::Options options = array_for_main();
  options.memory = 64 * kMiB;
  options.member_size = 14 * kMiB;
  options.log_size = 4 * kMiB;
  VolumeRig rig(options);
  const uint64_t blocks = rig.machine.volume().size() / kBlockSize / 2;
  rig.put("main", 0, 1, blocks);
  rig.snapshot("main@a");
  overwrite_main(rig, 2);
  rig.put("main", 63 * rig.stripe, 0, rig.stripe);
  rig.settle();
  rig.must(rig.volumes().rollback({"main", "a"}, ""));
  rig.destroy("main@a");
  expect_rollbacks_to_end(rig);
  EXPECT_TRUE(rig.holds(0, filled(1, blocks * kBlockSize)));
}

TEST(FullArray, ARollbackThatLacksRoomIsOvertakenByTheNext) {
  VolumeRig rig;
  const uint64_t blocks = rig.machine.volume().size() / kBlockSize;
  rig.must(rig.volumes().set("main", {.thin = true}));
  rig.put("main", 0, 1, blocks);
  rig.snapshot("main@written");
  rig.put("main", 0, 0, blocks);
  rig.snapshot("main@trimmed");
  reserve_the_rest(rig);
  for (size_t round = 0; round < VolumeRecord::kMaxBases; ++round, rig.settle()) {
    rig.must(rig.volumes().rollback({"main", "written"}, ""));
    EXPECT_EQ(rig.get("main", blocks - 1), 1);
    rig.must(rig.volumes().rollback({"main", "trimmed"}, ""));
    EXPECT_EQ(rig.get("main", blocks - 1), 0);
  }
  EXPECT_EQ(rig.get("main@written", blocks - 1), 1);
}

TEST(FullArray, ClaimsForTheWorstCaseDoNotRefuseANewVolume) {
  VolumeRig rig;
  const uint64_t blocks = rig.machine.volume().size() / kBlockSize;
  rig.snapshot("main@a");
  rig.put("main", 0, 1, blocks);
  rig.settle();
  const uint64_t free = rig.volumes().space().free / kBlockSize;
  for (uint64_t block = 0; block < blocks; block += 2) rig.put("main", block, 2);
  EXPECT_TRUE(rig.attempt(rig.volumes().create("rest", free * kBlockSize, {})));
}

}  // namespace
}  // namespace nmraid::sim
