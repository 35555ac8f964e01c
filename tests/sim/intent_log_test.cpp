// What the intent log promises, in the cases that random runs seldom meet or cannot judge.

#include <gtest/gtest.h>

#include <map>

#include "format/log_areas.h"
#include "sim/editor.h"
#include "sim/report.h"
#include "sim/rig.h"

namespace nmraid::sim {
namespace {

using namespace std::chrono_literals;

void cut_power_and_start(Rig& rig) {
  rig.machine.crash(Crash::power_cut);
  demand_success(rig.machine.start(), "start");
}

// Damages every copy of a block that holds this byte throughout. Returns how many there were.
unsigned spoil_copies(Rig& rig, uint8_t byte) {
  unsigned copies = 0;
  for (Disk* disk : rig.machine.disks()) {
    for (const uint64_t block : disk->medium.blocks()) {
      if (!std::ranges::equal(Editor::read(*disk, block).span(), filled(byte).span())) continue;
      Editor::put(*disk, block, filled(0xff));
      ++copies;
    }
  }
  return copies;
}

TEST(IntentLog, AFlushWritesOnePiecePerParityAndOneMoreAndReadsNothing) {
  Rig rig({});
  rig.run({.writes = true});
  rig.write(0, filled(1));
  rig.flush();
  rig.take_counts();
  rig.write(5 * kMiB, filled(2));
  rig.flush();
  const Counts counts = rig.take_counts();
  EXPECT_EQ(counts.reads, 0);
  EXPECT_EQ(counts.writes, 3);
  EXPECT_EQ(counts.written_bytes, 6 * kBlockSize);
  EXPECT_GT(rig.engine().status().pending, 0);
  rig.rest();
  EXPECT_TRUE(rig.holds(5 * kMiB, filled(2)));
}

TEST(IntentLog, AnAppendBeginsBeforeTheFlushOnlyWhileTheClientFlushesEachWrite) {
  Rig rig({});
  const auto is_appended_at_once = [&rig](uint8_t byte) {
    rig.take_counts();
    rig.write(byte * kBlockSize, filled(byte));
    rig.machine.clock.run_for(50ms);
    return rig.take_counts().writes > 0;
  };
  EXPECT_FALSE(is_appended_at_once(1));
  for (uint8_t byte = 2; byte < 8; ++byte) {
    rig.flush();
    rig.write(byte * kBlockSize, filled(byte));
  }
  rig.flush();
  EXPECT_TRUE(is_appended_at_once(8));
  rig.flush();
  EXPECT_EQ(rig.take_counts().writes, 0);
  EXPECT_TRUE(is_appended_at_once(9));
  EXPECT_FALSE(is_appended_at_once(10));
  rig.flush();
  EXPECT_FALSE(is_appended_at_once(11));
}

TEST(IntentLog, SweepsKeepRoomInTheLogForFlushes) {
  Rig rig({.size = 128 * kMiB, .log_size = 4 * kMiB});
  rig.run({.writes = true});
  unsigned flushes_that_read = 0;
  constexpr unsigned kFlushes = 4000;
  for (uint64_t i = 0; i < kFlushes; ++i) {
    rig.take_counts();
    rig.write(i * 4099 % 32768 * kBlockSize, filled(1));
    rig.flush();
    flushes_that_read += rig.take_counts().reads > 0 ? 1 : 0;
  }
  EXPECT_LT(flushes_that_read, kFlushes / 2);
}

TEST(IntentLog, FlushedWritesOutlastAPowerCutWithAnyTwoMembers) {
  for (size_t first = 0; first < 6; ++first) {
    for (size_t second = 0; second < first; ++second) {
      Rig rig({});
      for (uint8_t blocks = 1; blocks < 10; ++blocks) {
        rig.write(blocks * kMiB, filled(blocks, blocks * kBlockSize));
        rig.flush();
      }
      rig.disk(first).plugged_in = rig.disk(second).plugged_in = false;
      cut_power_and_start(rig);
      for (uint8_t blocks = 1; blocks < 10; ++blocks) {
        EXPECT_TRUE(rig.holds(blocks * kMiB, filled(blocks, blocks * kBlockSize)));
      }
    }
  }
}

TEST(IntentLog, AnOldRecordDoesNotComeBackOverAWholeStripeOrATrim) {
  Rig rig({});
  rig.write(0, filled(1));
  rig.write(kMiB, filled(1));
  rig.flush();
  rig.write(0, filled(2, kMiB));
  const ByteRange second{kMiB, kMiB};
  ASSERT_TRUE(
      rig.machine.clock.run("trim", rig.machine.volume().zero(second, Volume::Zeroing::release)));
  rig.flush();
  cut_power_and_start(rig);
  EXPECT_TRUE(rig.holds(0, filled(2, kMiB)));
  EXPECT_TRUE(rig.holds(kMiB, filled(0)));
}

TEST(IntentLog, AnOldRecordDoesNotComeBackAfterItsOwnCommit) {
  Rig rig({});
  rig.write(0, filled(1));
  rig.flush();
  ASSERT_TRUE(rig.machine.clock.run("locate", rig.engine().locate(0)));
  rig.write(0, filled(2, kMiB));
  rig.flush();
  cut_power_and_start(rig);
  EXPECT_TRUE(rig.holds(0, filled(2, kMiB)));
}

TEST(IntentLog, OneBlockCanBeFlushedMoreOftenThanTheLogHasRoom) {
  Rig rig({.strip_size = 16 * kKiB, .log_size = 256 * kKiB});
  for (uint8_t round = 1; round < 100; ++round) {
    rig.write(0, filled(round));
    rig.flush();
    if (round % 7 != 0) continue;
    cut_power_and_start(rig);
    ASSERT_TRUE(rig.holds(0, filled(round)));
  }
}

TEST(IntentLog, AStartWithoutEnoughHoldersIsReadOnlyUntilForced) {
  Rig rig({.extra_members = 6});
  rig.write(0, filled(1));
  rig.flush();
  const std::vector<MemberStatus> members = rig.engine().status().members;
  rig.machine.crash(Crash::power_cut);
  for (const size_t holder : {0, 1, 2}) rig.machine.find(members[holder].path)->plugged_in = false;
  ASSERT_TRUE(rig.machine.start());
  const ArrayStatus status = rig.engine().status();
  EXPECT_TRUE(status.read_only && status.intent_log_incomplete);
  EXPECT_EQ(status.can_lose, 0);

  rig.machine.crash(Crash::kill);
  rig.machine.find(members[0].path)->plugged_in = true;
  ASSERT_TRUE(rig.machine.start());
  EXPECT_FALSE(rig.engine().status().read_only);
  EXPECT_TRUE(rig.holds(0, filled(1)));
}

TEST(IntentLog, WhenAHolderGoesAnotherMemberTakesItsPlace) {
  Rig rig({.extra_members = 6});
  rig.write(0, filled(1));
  rig.flush();
  const std::vector<MemberStatus> members = rig.engine().status().members;
  ASSERT_TRUE(rig.machine.clock.run("fail", rig.engine().fail(members[0].id)));
  rig.write(kMiB, filled(2));
  rig.flush();
  rig.machine.crash(Crash::power_cut);
  for (const size_t holder : {0, 1, 2}) rig.machine.find(members[holder].path)->plugged_in = false;
  ASSERT_TRUE(rig.machine.start());
  ASSERT_FALSE(rig.engine().status().intent_log_incomplete);
  EXPECT_TRUE(rig.holds(0, filled(1)) && rig.holds(kMiB, filled(2)));
}

TEST(IntentLog, AProvenLossIsAnErrorUntilForced) {
  Rig rig({});
  rig.write(0, filled(1));
  rig.flush();
  rig.write(kMiB, filled(2));
  rig.flush();
  rig.machine.crash(Crash::power_cut);
  ASSERT_EQ(spoil_copies(rig, 1), 3);
  ASSERT_TRUE(rig.machine.start());
  EXPECT_TRUE(rig.engine().status().read_only);
  EXPECT_FALSE(rig.machine.clock.run("a read", rig.machine.volume().read({0, kBlockSize})));
  EXPECT_TRUE(rig.holds(kMiB, filled(2)));

  rig.machine.options.force = true;
  cut_power_and_start(rig);
  EXPECT_FALSE(rig.engine().status().read_only);
  EXPECT_TRUE(rig.holds(kMiB, filled(2)));
}

bool has_copy(const Disk& disk, uint8_t byte) {
  return std::ranges::any_of(disk.medium.blocks(), [&](uint64_t block) {
    return std::ranges::equal(Editor::read(disk, block).span(), filled(byte).span());
  });
}

// The power went when a record of two blocks had reached its data pieces, and not its parity. The
// member with the first piece then fails each write, so the start finds the record and loses it.
class RecordCutShort : public testing::Test {
 protected:
  void SetUp() override {
    rig.write(0, filled(1));
    rig.flush();
    std::vector<Medium> before;
    for (const Disk* disk : rig.machine.disks()) before.push_back(disk->medium);
    rig.write(kMiB, filled(2));
    rig.write(2 * kMiB, filled(4));
    rig.flush();
    rig.machine.crash(Crash::power_cut);
    for (size_t member = 0; member < before.size(); ++member) {
      Disk& disk = rig.disk(member);
      if (has_copy(disk, 2)) {
        disk.ailments.failed_writes = 100;
      } else if (!has_copy(disk, 4)) {
        disk.medium = before[member];
      }
    }
    ASSERT_TRUE(rig.machine.start());
    ASSERT_TRUE(rig.engine().status().halted);
  }

  Rig rig{{}};
};

TEST_F(RecordCutShort, TheArrayGoesOnWithoutTheMember) {
  rig.write(3 * kMiB, filled(3));
  rig.flush();
  EXPECT_TRUE(rig.holds(0, filled(1)));
  EXPECT_EQ(rig.engine().status().can_lose, 1);
}

TEST_F(RecordCutShort, WhatAReadHasReturnedStays) {
  const Buffer first = rig.read({2 * kMiB, kBlockSize});
  rig.machine.clock.run_for(1min);
  EXPECT_TRUE(rig.holds(2 * kMiB, first));
}

TEST(IntentLog, ShrinkingDoesNotCutOffABlockThatIsOnlyInTheLog) {
  Rig rig({});
  rig.write(20 * kMiB, filled(1));
  rig.flush();
  EXPECT_FALSE(rig.machine.clock.run("resize", rig.engine().resize(16 * kMiB, false)));
  EXPECT_TRUE(rig.holds(20 * kMiB, filled(1)));
}

TEST(IntentLog, NoMemberOfAnRwArraySeesPlainData) {
  Rig rig({.shape = {CodeKind::rw, 4, 2, 1}});
  rig.write(0, filled(7));
  rig.flush();
  EXPECT_EQ(spoil_copies(rig, 7), 0);
}

TEST(IntentLog, ASuccessorWithLessMemoryOrNoRightToWriteHonoursTheLog) {
  Rig rig({.memory = 32 * kMiB});
  for (uint8_t stripe = 1; stripe < 30; ++stripe) {
    rig.write(stripe * kMiB, filled(stripe, 400 * kKiB));
    rig.flush();
  }
  for (const bool read_only : {true, false}) {
    rig.machine.crash(Crash::power_cut);
    rig.machine.use_part_of_cache(10);
    rig.machine.options.read_only = read_only;
    ASSERT_TRUE(rig.machine.start());
    for (uint8_t stripe = 1; stripe < 30; ++stripe) {
      EXPECT_TRUE(rig.holds(stripe * kMiB, filled(stripe, 400 * kKiB)));
    }
  }
}

TEST(IntentLog, AKilledDaemonsCacheIsNotLaidOverOlderMembers) {
  Rig rig({});
  rig.write(0, filled(1, 2 * kMiB));
  rig.flush();
  std::vector<Medium> snapshot;
  for (const Disk* disk : rig.machine.disks()) snapshot.push_back(disk->medium);
  rig.write(kMiB, filled(2, kMiB));
  rig.flush();
  rig.write(0, filled(3));
  rig.machine.crash(Crash::kill);
  for (size_t member = 0; member < snapshot.size(); ++member)
    rig.disk(member).medium = snapshot[member];
  ASSERT_TRUE(rig.machine.start());
  EXPECT_TRUE(rig.engine().writes_may_be_lost());
  EXPECT_TRUE(rig.holds(0, filled(1, 2 * kMiB)));
}

TEST(IntentLog, ASuccessorAnswersNoFlushUntilTheLogAgreesWithItsCache) {
  Rig rig({.shape = {CodeKind::rs, 2, 2}});
  rig.write(0, filled(1));
  rig.flush();
  rig.write(0, filled(2, 512 * kKiB));
  rig.machine.clock.run_for(400ms);
  rig.machine.crash(Crash::kill);
  rig.machine.options.read_only = true;
  ASSERT_TRUE(rig.machine.start());
  EXPECT_FALSE(rig.machine.clock.run("a flush", rig.machine.volume().flush()));

  rig.machine.crash(Crash::kill);
  rig.machine.options.read_only = false;
  ASSERT_TRUE(rig.machine.start());
  rig.flush();
  cut_power_and_start(rig);
  EXPECT_TRUE(rig.holds(0, filled(2, 512 * kKiB)));
}

TEST(IntentLog, AnInheritedCacheStandsInForHoldersThatAreAway) {
  Rig rig({.shape = {CodeKind::rs, 1, 1}, .extra_members = 6});
  rig.write(0, filled(1));
  rig.flush();
  const std::vector<MemberStatus> members = rig.engine().status().members;
  rig.machine.crash(Crash::kill);
  for (const size_t holder : {0, 1}) rig.machine.find(members[holder].path)->plugged_in = false;
  rig.machine.options.force = true;
  ASSERT_TRUE(rig.machine.start());
  cut_power_and_start(rig);
  EXPECT_TRUE(rig.holds(0, filled(1)));
}

TEST(IntentLog, AReadOnlyStartOnAStaleMemberLeavesTheCacheAlone) {
  Rig rig({.shape = {CodeKind::rs, 1, 1}});
  const std::vector<MemberStatus> members = rig.engine().status().members;
  ASSERT_TRUE(rig.machine.clock.run("fail", rig.engine().fail(members[1].id)));
  rig.write(0, filled(2, 512 * kKiB));
  rig.flush();
  rig.write(0, filled(3));
  rig.machine.crash(Crash::kill);
  rig.machine.find(members[0].path)->plugged_in = false;
  ASSERT_TRUE(rig.machine.start());
  EXPECT_TRUE(rig.engine().status().read_only && rig.engine().writes_may_be_lost());
  EXPECT_FALSE(rig.machine.stop());

  rig.machine.find(members[0].path)->plugged_in = true;
  ASSERT_TRUE(rig.machine.start());
  EXPECT_TRUE(rig.holds(0, filled(3)));
}

TEST(IntentLog, AfterAReshapeToRwNoNewWriteIsLogged) {
  Rig rig({});
  rig.write(0, filled(1));
  rig.flush();
  const Shape secret{CodeKind::rw, 4, 2, 1};
  ASSERT_TRUE(rig.machine.clock.run("reshape", rig.engine().reshape(secret, false)));
  rig.wait_for_jobs();
  rig.write(0, filled(7));
  rig.machine.crash(Crash::kill);
  ASSERT_TRUE(rig.machine.start());
  rig.flush();
  EXPECT_EQ(spoil_copies(rig, 7), 0);
}

TEST(IntentLog, AnUpgradeReachesAMemberThatWasAway) {
  Rig rig({.format = 1});
  rig.run({.writes = true});
  rig.fail(3);
  ASSERT_EQ(rig.engine().status().format, 1);
  ASSERT_TRUE(rig.machine.clock.run("upgrade", rig.engine().upgrade()));
  EXPECT_EQ(rig.engine().status().format, 3);
  EXPECT_EQ(decode_label(Editor::label_page(rig.disk(3)))->version, 1);
  rig.add(rig.disk(3));
  rig.wait_for_jobs();
  EXPECT_EQ(decode_label(Editor::label_page(rig.disk(3)))->version, 3);
  rig.run({.writes = true, .request = kBlockSize, .random_requests = 50});
  rig.disk(0).plugged_in = rig.disk(1).plugged_in = false;
  cut_power_and_start(rig);
  rig.run({});
}

TEST(RequestOrder, APartOfABlockHoldsUpOnlyThatBlock) {
  Rig rig({});
  rig.write(0, filled(1, kMiB));
  rig.restart();
  for (Disk* disk : rig.machine.disks()) disk->ailments.extra_latency = 100ms;
  std::optional<Status> part;
  std::optional<Status> same_block;
  std::optional<Status> other_block;
  Clock::launch(rig.machine.volume().write(100, filled(2, 200)), part);
  Clock::launch(rig.machine.volume().write(0, filled(3)), same_block);
  Clock::launch(rig.machine.volume().write(kBlockSize, filled(4)), other_block);
  EXPECT_TRUE(other_block && !same_block && !part);
  rig.machine.clock.run_until("the writes", [&] { return part && same_block; });
  EXPECT_TRUE(rig.holds(0, filled(3)));
}

TEST(IntentLog, AStartReadsItOnce) {
  Rig rig({});
  for (uint64_t i = 0; i < 8; ++i) {
    rig.write(i * kMiB, filled(2, 256 * kKiB));
    rig.flush();
  }
  rig.machine.crash(Crash::power_cut);
  const Editor editor(rig.machine);
  const Manifest manifest = editor.newest_manifest();
  const LogAreas areas = manifest.log_areas(editor.label().geometry);
  const uint64_t start = areas.intent_start(manifest.intents.half);
  std::map<std::pair<Disk*, uint64_t>, unsigned> reads;
  for (Disk* disk : rig.machine.disks()) {
    disk->on_request = [&, disk](const IoRequest& request) {
      const uint64_t first = request.offset / kBlockSize;
      if (request.kind != IoKind::read || first < start || first >= start + areas.intent_blocks)
        return;
      for (uint64_t i = 0; i < total_size(request.buffers) / kBlockSize; ++i)
        ++reads[{disk, first + i}];
    };
  }
  demand_success(rig.machine.start(), "start");
  for (Disk* disk : rig.machine.disks()) disk->on_request = nullptr;
  EXPECT_GE(reads.size(), 2 * kMiB / kBlockSize);
  EXPECT_EQ(std::ranges::count_if(reads, [](const auto& block) { return block.second > 1; }), 0);
  EXPECT_TRUE(rig.holds(7 * kMiB, filled(2, 256 * kKiB)));
}

}  // namespace
}  // namespace nmraid::sim
