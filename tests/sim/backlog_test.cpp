// The backlog where it meets power cuts, trims, snapshots, damage and full arrays.

#include <gtest/gtest.h>

#include <deque>

#include "sim/editor.h"
#include "sim/volume_rig.h"

namespace nmraid::sim {
namespace {

using namespace std::chrono_literals;

constexpr uint8_t kAtHome = 1;
constexpr uint8_t kSpilled = 2;
constexpr uint8_t kNewest = 3;
// A flood writes this block first, so it is spilled first.
constexpr uint64_t kFirst = 1;

Rig::Options spilling_mirror() {
  Rig::Options options = array_for_volumes(1, 1);
  options.memory = 512 * kKiB;
  return options;
}

// Its cache holds 70 blocks, and spills whenever it fills.
class BacklogRig : public VolumeRig {
 public:
  explicit BacklogRig(const Options& options = spilling_mirror(), size_t most_steps = 1024)
      : VolumeRig(options), blocks(machine.volume().size() / kBlockSize) {
    put("main", 0, kAtHome, blocks);
    machine.options.backlog = {0s, most_steps};
    restart();
  }

  // Writes every second block.
  void flood(uint8_t byte, const std::string& name = "main") {
    for (uint64_t block = kFirst; block < blocks; block += 2) put(name, block, byte);
    flush();
    demand(backlog() > 0, "a flood leaves no backlog");
  }
  uint64_t backlog() { return engine().status().backlog; }
  // What a flood has left, in the blocks from `first` on.
  bool has_flood(const std::string& name, int byte, uint64_t first = 0) {
    for (uint64_t block = first; block < blocks; ++block) {
      if (get(name, block) != (block % 2 == 0 ? kAtHome : byte)) return false;
    }
    return true;
  }

  // Makes bad sectors of the blocks in the regions that `doomed` picks.
  void damage_where(Disk& target, const std::function<bool(const Buffer&)>& doomed) {
    const uint64_t first = Editor(machine).label().geometry.region_start(0);
    unsigned hits = 0;
    for (const uint64_t block : target.medium.blocks()) {
      if (block < first || !doomed(Editor::read(target, block))) continue;
      // Salvage would get the other sectors of the block.
      for (const Damage how : {Damage::garbage, Damage::bad_sector})
        damage({.path = target.path, .offset = block * kBlockSize}, how);
      ++hits;
    }
    demand(hits > 0, "nothing was damaged");
  }
  // Leaves kFirst in the backlog with a byte that no other block has, and returns a test for it.
  auto spill_a_unique_block() {
    put("main", kFirst, kNewest);
    for (uint64_t block = kFirst + 2; block < blocks; block += 2) put("main", block, kSpilled);
    flush();
    return [](const Buffer& bytes) {
      return std::ranges::equal(bytes.span(), filled(kNewest).span());
    };
  }

  const uint64_t blocks;
};

bool is_list(const Buffer& block) {
  const auto page = open_page(block);
  return page && page->kind == PageKind::backlog;
}

TEST(Backlog, OutlastsAStopAKillAndAPowerCutAndGoesHomeWhenClientsRest) {
  BacklogRig rig;
  const SpaceInfo before = rig.volumes().space();
  rig.flood(kSpilled);
  EXPECT_GE(rig.engine().status().pending, rig.backlog());
  EXPECT_EQ(rig.volumes().space().free, before.free);
  rig.restart();
  for (const Crash how : {Crash::kill, Crash::power_cut}) {
    rig.crash_and_start(how);
    EXPECT_GT(rig.backlog(), 0U);
    EXPECT_TRUE(rig.has_flood("main", kSpilled));
  }
  rig.rest();
  rig.restart();
  EXPECT_FALSE(Editor(rig.machine).newest_manifest().backlog.open());
  EXPECT_TRUE(rig.has_flood("main", kSpilled));
}

TEST(Backlog, IsNotUsedByOlderFormatsOrWhereSweepsAreQuick) {
  for (const uint32_t format : {1U, 2U, 3U}) {
    Rig::Options options = spilling_mirror();
    options.format = format;
    BacklogRig rig(options);
    if (format == 3) rig.machine.options.backlog = {};
    rig.restart();
    for (uint64_t block = kFirst; block < rig.blocks; block += 2) {
      rig.put("main", block, kSpilled);
      ASSERT_EQ(rig.backlog(), 0U) << "format " << format;
    }
  }
}

// No spill makes room during a reshape.
TEST(Backlog, KeepsAWriterWaitingForOneBatchOnly) {
  Rig rig({.size = 256 * kMiB, .memory = 16 * kMiB, .spinning = true, .format = 3});
  rig.run({.writes = true});
  rig.machine.options.backlog = {0s};
  rig.restart();
  rig.run({.writes = true, .request = kBlockSize, .depth = 32, .random_requests = 30'000});
  ASSERT_GT(rig.engine().status().backlog, 64 * kMiB);
  ASSERT_TRUE(rig.machine.clock.run("reshape", rig.engine().reshape({CodeKind::rs, 3, 3}, false)));
  rig.run({.writes = true, .request = kBlockSize, .depth = 32, .random_requests = 1500});
  // The intent log then fills all of a smaller cache.
  rig.machine.crash(Crash::power_cut);
  rig.machine.use_part_of_cache(60);
  ASSERT_TRUE(rig.machine.start());
  Duration longest{};
  for (uint64_t count = 0; count < 1000; ++count) {
    const Duration began = rig.machine.clock.now();
    rig.write(count * 7919 % 65'536 * kBlockSize, filled(1));
    longest = std::max(longest, rig.machine.clock.now() - began);
  }
  EXPECT_GT(longest, 0s);
  EXPECT_LT(longest, 2s) << std::chrono::duration<double>(longest).count();
}

// A sweep seldom meets a cached block here, so that alone would give the writers little room.
TEST(Backlog, KeepsWritersGoingWhenItIsFullAndLiesThinly) {
  constexpr uint64_t kStripes = 20'000;
  Rig rig({.size = kStripes * 4 * kSmallStrip,
           .memory = 2 * kMiB,
           .strip_size = kSmallStrip,
           .spinning = true});
  for (uint64_t stripe = 0; stripe < kStripes; ++stripe)
    rig.write(stripe * 4 * kSmallStrip, filled(1));
  rig.rest();
  Random random(1);
  // For as many writes as a client has under way.
  Duration longest{};
  for (unsigned round = 0; round < 1000; ++round) {
    const Duration began = rig.machine.clock.now();
    for (unsigned count = 0; count < 32; ++count)
      rig.write(random.below(kStripes * 16) * kBlockSize, filled(2));
    longest = std::max(longest, rig.machine.clock.now() - began);
  }
  EXPECT_GT(rig.engine().status().backlog, 16 * kMiB);
  EXPECT_LT(longest, 2s) << std::chrono::duration<double>(longest).count();
}

enum class Replacement : uint8_t { sweep, whole_stripe, trim };

Task<Status> replace_and_flush(BacklogRig& rig, Replacement how) {
  const uint8_t byte = how == Replacement::trim ? 0 : kNewest;
  const bool one = how == Replacement::sweep;
  Status status = co_await rig.putting("main", one ? kFirst : 0, byte, one ? 1 : rig.stripe);
  if (status && one) static_cast<void>(co_await rig.engine().locate(kFirst * kBlockSize));
  if (status && !rig.machine.crashed()) status = co_await rig.machine.volume().flush();
  co_return status;
}

TEST(Backlog, NeverComesBackOverWhatHasReplacedIt) {
  for (const auto how : {Replacement::sweep, Replacement::whole_stripe, Replacement::trim}) {
    const int newest = how == Replacement::trim ? 0 : kNewest;
    std::optional<Status> answer;
    for (unsigned steps = 0; !answer; steps += 3) {
      BacklogRig rig;
      rig.flood(kSpilled);
      rig.launch(replace_and_flush(rig, how), answer);
      rig.machine.clock.run_until("a call",
                                  [&, left = steps]() mutable { return answer || left-- == 0; });
      rig.crash_and_start(Crash::power_cut);
      const int found = rig.get("main", kFirst);
      ASSERT_TRUE(found == newest || (!answer && found == kSpilled)) << found << " after " << steps;
      rig.rest();
      ASSERT_EQ(rig.get("main", kFirst), found);
      ASSERT_TRUE(rig.has_flood("main", kSpilled, rig.stripe));
    }
  }
}

TEST(Backlog, RevokesAnOlderWriteInTheIntentLog) {
  BacklogRig rig;
  rig.put("main", kFirst, kNewest);
  rig.flush();
  rig.flood(kSpilled);
  rig.crash_and_start(Crash::power_cut);
  EXPECT_EQ(rig.get("main", kFirst), kSpilled);
}

TEST(Backlog, KeepsAWriteThatComesWhileItsBlockGoesHome) {
  for (unsigned steps = 0; steps < 120; steps += 4) {
    BacklogRig rig;
    rig.flood(kSpilled);
    const uint64_t reads = rig.disk(0).counts.reads;
    rig.machine.clock.run_until("a sweep", [&] { return rig.disk(0).counts.reads > reads; });
    rig.machine.clock.run_steps(steps);
    rig.flood(kNewest);
    rig.rest();
    ASSERT_TRUE(rig.has_flood("main", kNewest)) << steps;
  }
}

Task<> read_into(BacklogRig& rig, std::optional<int>& found) {
  found = co_await rig.getting("main", kFirst);
}

TEST(Backlog, ASlowReaderLooksAgainOnceTheRingIsFreed) {
  BacklogRig rig;
  const auto unique = rig.spill_a_unique_block();
  for (Disk* disk : rig.machine.disks()) {
    rig.damage_where(*disk, unique);
    disk->ailments.error_recovery = 7s;
  }
  std::optional<int> found;
  rig.machine.spawn_caller(read_into(rig, found));
  rig.put("main", 0, 9, rig.blocks);
  rig.wait_for_calls();
  EXPECT_EQ(found, 9);
}

TEST(Backlog, ABlockThatCannotBeReadIsLostAndNotOld) {
  for (const bool indexed : {false, true}) {
    BacklogRig rig;
    if (indexed) rig.snapshot("main@before");
    const auto unique = rig.spill_a_unique_block();
    for (Disk* disk : rig.machine.disks()) rig.damage_where(*disk, unique);
    const std::vector<ByteRange> lost = {{kFirst * kBlockSize, kBlockSize}};
    for (unsigned round = 0; round < 2; ++round) {
      EXPECT_EQ(rig.get("main", kFirst), VolumeRig::kUnreadable);
      EXPECT_EQ(rig.engine().status().volume.lost, lost);
      EXPECT_TRUE(rig.has_flood("main", kSpilled, kFirst + 1));
      rig.rest();
    }
    EXPECT_EQ(rig.get(indexed ? "main@before" : "main", indexed ? kFirst : 0), kAtHome);
    rig.put("main", kFirst, kSpilled);
    rig.settle();
    EXPECT_EQ(rig.engine().status().state, ArrayState::healthy);
  }
}

TEST(Backlog, ABlockThatAnAbsentMemberHasWaitsForIt) {
  BacklogRig rig;
  rig.damage_where(rig.disk(0), rig.spill_a_unique_block());
  rig.disk(1).unplug();
  rig.machine.clock.run_for(1min);
  EXPECT_EQ(rig.engine().status().held_writes.size(), 1U);
  rig.disk(1).plugged_in = true;
  rig.add(rig.disk(1));
  rig.rest();
  EXPECT_EQ(rig.get("main", kFirst), kNewest);
}

TEST(Backlog, AListThatCannotBeReadMakesTheArrayReadOnlyUntilItIsForced) {
  BacklogRig rig;
  rig.flood(kSpilled);
  rig.machine.crash(Crash::power_cut);
  const auto first_list = [](const Buffer& block) {
    return is_list(block) && open_page(block)->number == 0;
  };
  for (Disk* disk : rig.machine.disks()) rig.damage_where(*disk, first_list);
  ASSERT_TRUE(rig.machine.start());
  EXPECT_TRUE(rig.engine().status().read_only);
  EXPECT_TRUE(rig.engine().status().intent_log_incomplete);
  for (const bool forced : {true, false}) {
    rig.machine.options.force = forced;
    rig.crash_and_start(Crash::power_cut);
    EXPECT_FALSE(rig.engine().status().read_only);
    EXPECT_EQ(rig.get("main", kFirst), kAtHome);
    EXPECT_TRUE(rig.has_flood("main", kSpilled, rig.blocks / 4 * 3));
  }
  rig.rest();
}

TEST(Backlog, KeepsAWriteForEachEra) {
  BacklogRig rig;
  rig.flood(kSpilled);
  rig.snapshot("main@a");
  rig.flood(kNewest);
  rig.must(rig.volumes().rollback(VolumeRig::named("main@a"), "undo"));
  rig.crash_and_start(Crash::power_cut);
  for (unsigned round = 0; round < 2; ++round) {
    EXPECT_TRUE(rig.has_flood("main@a", kSpilled));
    EXPECT_TRUE(rig.has_flood("main@undo", kNewest));
    EXPECT_TRUE(rig.has_flood("main", kSpilled));
    rig.settle();
  }
}

TEST(Backlog, HasTheWritesOfASnapshotThatFailedInTheNextOne) {
  BacklogRig rig;
  rig.create("v", 8);
  rig.snapshot("main@a");
  rig.machine.crash(Crash::power_cut);
  rig.machine.options.backlog.slow_drain = 0s;
  ASSERT_TRUE(rig.machine.start());
  // The commit of this one finds a member full.
  rig.snapshot("v@a");
  rig.disk(0).ailments.full = true;
  EXPECT_FALSE(rig.attempt(rig.marking("v@b")));
  rig.disk(0).ailments.full = false;
  rig.machine.clock.run_for(10s);
  rig.flood(kSpilled);
  for (uint64_t block = rig.blocks / 2; block < rig.blocks; block += rig.stripe)
    rig.row(block * kBlockSize);
  ASSERT_GT(rig.backlog(), 0U);
  rig.restart();
  rig.snapshot("main@b");
  EXPECT_TRUE(rig.has_flood("main@b", kSpilled));
}

TEST(Backlog, GivesBorrowedRoomBackToAWriteThatNeedsIt) {
  Rig::Options options = spilling_mirror();
  options.member_size = 16 * kMiB;
  BacklogRig rig(options);
  rig.snapshot("main@a");
  const uint64_t blocks = rig.volumes().space().free / kBlockSize - 2 * rig.blocks;
  rig.create("rest", blocks, false);
  rig.flood(kSpilled);
  rig.put("rest", 0, kNewest, blocks);
  rig.settle();
  EXPECT_TRUE(rig.has_flood("main", kSpilled));
  EXPECT_TRUE(rig.has_flood("main@a", kAtHome));
}

TEST(Backlog, GivesTheLastRoomBackToAThinVolume) {
  Rig::Options options = spilling_mirror();
  options.member_size = 16 * kMiB;
  BacklogRig rig(options);
  rig.create("rest", 16 * kMiB / kBlockSize);
  const uint64_t blocks = rig.volumes().space().free / kBlockSize;
  const uint64_t last = 2 * rig.blocks;
  rig.put("rest", 0, kNewest, blocks - last);
  rig.settle();
  rig.flood(kSpilled);
  // One block claims the room of its whole stripe, sooner than a sweep can give that back.
  const uint64_t stripe = rig.engine().status().stripe_size / kBlockSize;
  for (uint64_t block = blocks - last; block < blocks; block += stripe)
    rig.put("rest", block, kNewest);
  rig.settle();
  EXPECT_TRUE(rig.has_flood("main", kSpilled));
}

// The new member's room can be used only once stripes have moved to it.
TEST(Backlog, GoesHomeWhenItHasTakenTheLastSlotsThatNeedNoMove) {
  Rig::Options options = spilling_mirror();
  options.member_size = 40 * kMiB;
  BacklogRig rig(options);
  rig.create("rest", 40 * kMiB / kBlockSize);
  uint64_t written = rig.volumes().space().free / kBlockSize - 2 * rig.blocks;
  rig.put("rest", 0, kNewest, written);
  rig.settle();
  rig.add(rig.blank_disk());
  rig.wait_for_jobs();
  const uint64_t rounds = rig.volumes().space().free / kBlockSize / (4 * rig.stripe) / 2;
  ASSERT_GT(rounds, 20U);
  for (uint64_t round = 1; round <= rounds; ++round) {
    const auto byte = static_cast<uint8_t>(round);
    rig.put("rest", written, kNewest, 4 * rig.stripe);
    written += 4 * rig.stripe;
    rig.snapshot("main@a");
    // The ring grows, and what the writes claim does not.
    for (unsigned again = 0; again < 4; ++again) rig.flood(byte);
    rig.settle();
    ASSERT_TRUE(rig.has_flood("main", byte));
    rig.destroy("main@a");
    rig.settle();
  }
}

TEST(Backlog, IsInTheListOfChangedBlocks) {
  BacklogRig rig;
  rig.must(rig.marking("main@a", true));
  rig.flood(kSpilled);
  const auto changed = rig.machine.clock.run(
      "a list",
      rig.volumes().changed(VolumeRig::named("main@a"), "", {0, rig.blocks * kBlockSize}));
  ASSERT_TRUE(changed);
  EXPECT_EQ(changed->ranges.size(), rig.blocks / 2);
}

TEST(Backlog, DoesNotComeBackAfterAShrinkOrInAnotherVolume) {
  BacklogRig rig;
  rig.flood(kSpilled);
  ASSERT_TRUE(rig.resize(kBlockSize));
  rig.create("v", rig.blocks);
  rig.crash_and_start(Crash::power_cut);
  ASSERT_TRUE(rig.resize(rig.blocks * kBlockSize));
  for (uint64_t block = 1; block < rig.blocks; ++block)
    ASSERT_EQ(rig.get("main", block) | rig.get("v", block), 0) << block;
}

TEST(Backlog, IsLoadedWholeWithLessMemory) {
  BacklogRig rig;
  rig.flood(kSpilled);
  rig.machine.crash(Crash::power_cut);
  rig.machine.options.memory = 16 * kKiB;
  rig.machine.use_part_of_cache(20);
  ASSERT_TRUE(rig.machine.start());
  EXPECT_TRUE(rig.has_flood("main", kSpilled));
}

TEST(Backlog, TakesMoreScatteredTrimsThanTheManifestHasStepsFor) {
  BacklogRig rig(spilling_mirror(), 2);
  rig.flood(kSpilled);
  std::deque<std::optional<Status>> answers;
  for (uint64_t block = 0; block < rig.blocks; block += 2 * rig.stripe)
    rig.launch(rig.putting("main", block, 0, rig.stripe), answers.emplace_back());
  rig.wait_for_calls();
  rig.flush();
  rig.crash_and_start(Crash::power_cut);
  for (uint64_t block = kFirst; block < rig.blocks; block += rig.stripe)
    EXPECT_EQ(rig.get("main", block), block / rig.stripe % 2 == 0 ? 0 : kSpilled) << block;
}

TEST(Backlog, GivesItsStripeNumbersToAVolumeThatGrowsToTheLimit) {
  Rig::Options options = spilling_mirror();
  options.member_size = 16 * kMiB;
  BacklogRig rig(options);
  for (Disk* disk : rig.machine.disks()) disk->size = kGiB;
  rig.flood(kSpilled);
  ASSERT_TRUE(rig.resize({}));
  const Geometry geometry = Editor(rig.machine).label().geometry;
  ASSERT_EQ(rig.machine.volume().size(), geometry.max_size());
  const uint64_t in_ring = BacklogArea(geometry).addresses().offset / kBlockSize;
  for (uint64_t block = kFirst; block < rig.blocks; block += 2) rig.put("main", block, kNewest);
  EXPECT_EQ(rig.backlog(), 0U);
  for (uint64_t block = in_ring; block < in_ring + rig.blocks; ++block)
    ASSERT_EQ(rig.get("main", block), 0);
}

}  // namespace
}  // namespace nmraid::sim
