// Failures that the simulator has found, as scripts: a seed tells another story as soon as the
// engine changes.

#include <gtest/gtest.h>

#include <algorithm>
#include <array>

#include "array/api/extract.h"
#include "async/sync.h"
#include "format/page.h"
#include "sim/report.h"
#include "sim/rig.h"

namespace nmraid::sim {
namespace {

using namespace std::chrono_literals;

constexpr Load kFill{.writes = true, .request = 8 * kKiB};
constexpr Load kCheck{.request = 8 * kKiB};

Rig::Options small(Shape shape) {
  return {.shape = shape,
          .size = 256 * kKiB,
          .memory = kMiB,
          .strip_size = 4 * kKiB,
          .member_size = 16 * kMiB};
}

TEST(Regression, AStartGoesOnWithoutAMemberThatFailsMeanwhile) {
  for (Duration delay{}; delay < 60ms; delay += 1ms) {
    Rig rig(small({CodeKind::rs, 2, 1}));
    rig.run(kFill);
    ASSERT_TRUE(rig.machine.stop());
    rig.machine.clock.after(delay, [&rig] { rig.disk(1).lose_power(); });
    ASSERT_TRUE(rig.machine.start()) << delay.count();
    rig.run(kCheck);
  }
}

TEST(Regression, ExtractGoesOnWithoutAMemberThatFailsMeanwhile) {
  ExtractSink sink;
  sink.begin = [](uint64_t) { return Status(); };
  sink.write = [](uint64_t, const Buffer&) { return Status(); };
  for (Duration delay{}; delay < 60ms; delay += 1ms) {
    Rig rig(small({CodeKind::rs, 2, 1}));
    Clock& clock = rig.machine.clock;
    rig.run(kFill);
    ASSERT_TRUE(rig.machine.stop());
    clock.after(delay, [&rig] { rig.disk(1).lose_power(); });
    const auto report = clock.run("extract", extract_array(clock, rig.machine.candidates(), sink));
    ASSERT_TRUE(report) << delay.count();
    EXPECT_TRUE(report->lost.empty()) << delay.count();
  }
}

TEST(Regression, ARemovalIsCalledOffWhenTheArrayTurnsOutToNeedTheMember) {
  Rig rig(small({CodeKind::rs, 2, 1}));
  rig.run(kFill);
  rig.add(rig.blank_disk());
  rig.fail(3);
  rig.disk(1).unplug();
  ASSERT_TRUE(rig.machine.clock.run("remove", rig.engine().remove(rig.id_of(0))));
  rig.restart();
  rig.wait_for_jobs();
  rig.run(kCheck);
  const std::vector<MemberStatus> members = rig.engine().status().members;
  const auto kept = std::ranges::find(members, rig.disk(0).path, &MemberStatus::path);
  ASSERT_NE(kept, members.end());
  EXPECT_FALSE(kept->leaving);
  rig.run(kFill);
}

TEST(Regression, AReshapeThatTurnsOutToLackMembersLeavesTheArrayInUse) {
  Rig rig(small({CodeKind::rs, 2, 2}));
  Clock& clock = rig.machine.clock;
  rig.run(kFill);
  rig.disk(2).unplug();
  rig.disk(3).unplug();
  ASSERT_TRUE(clock.run("reshape", rig.engine().reshape(Shape{CodeKind::rs, 3, 1}, false)));
  const Status moved = clock.run("a reshape", rig.engine().wait_for_jobs());
  ASSERT_FALSE(moved);
  EXPECT_NE(moved.error().message.find("too few members"), std::string::npos);
  rig.restart();
  rig.run(kCheck);
  rig.run(kFill);
  rig.run(kCheck);
}

// A trim that reaches the volume's end frees all of the last stripe.
TEST(Regression, ATrimOfTheEndSparesWritesBehindItWhileTheVolumeGrows) {
  constexpr uint64_t kSize = 260 * kKiB;
  for (uint64_t steps = 0; steps < 40; ++steps) {
    Rig::Options options = small({CodeKind::rs, 2, 1});
    options.size = kSize;
    Rig rig(options);
    Clock& clock = rig.machine.clock;
    Volume& volume = rig.machine.volume();
    rig.write(0, filled(1, kSize));
    rig.flush();
    std::optional<Status> grown;
    std::optional<Status> trimmed;
    Clock::launch(rig.engine().resize(2 * kSize, false), grown);
    uint64_t left = steps;
    clock.run_until("the resize", [&] { return grown || left-- == 0; });
    Clock::launch(volume.zero({0, kSize}, Volume::Zeroing::release), trimmed);
    clock.run_until("the resize", [&] { return volume.size() > kSize; });
    rig.write(kSize, filled(2));
    clock.run_until("the trim", [&] { return grown && trimmed; });
    EXPECT_TRUE(rig.holds(kSize, filled(2))) << steps;
    EXPECT_TRUE(rig.holds(kSize - kBlockSize, filled(0))) << steps;
  }
}

TEST(Regression, AnUnpluggedDiskThatClaimsToBeFullFailsNoWrite) {
  Rig rig(small({CodeKind::rs, 2, 1}));
  rig.disk(1).ailments.emptied = true;
  rig.run(kFill);
  EXPECT_EQ(rig.engine().status().can_lose, 0U);
  rig.run(kCheck);
}

// An append that uses FUA and gets ENOSPC casts doubt on the writes beside it.
TEST(Regression, AnUnpluggedDiskThatClaimsToBeFullDuringAnAppendHaltsNothing) {
  for (uint8_t appends = 1; appends <= 24; ++appends) {
    std::optional<Status> flushed;
    Rig rig(small({CodeKind::rs, 2, 2}));
    for (uint8_t round = 1; round <= appends; ++round) {
      rig.write(0, filled(round));
      rig.flush();
    }
    rig.disk(appends % 4).ailments.emptied = true;
    rig.write(0, filled(100));
    Clock::launch(rig.machine.volume().flush(), flushed);
    rig.machine.clock.run_steps(2);
    rig.write(8 * kKiB, filled(101, 8 * kKiB));
    rig.machine.clock.run_until("a flush", [&] { return flushed || rig.engine().status().halted; });
    ASSERT_TRUE(flushed && *flushed) << +appends;
  }
}

TEST(Regression, TheMapSurvivesALossAndABadSectorAfterTheArrayHasShrunk) {
  Rig::Options options = small({CodeKind::rs, 1, 1});
  options.extra_members = 1;
  Rig rig(options);
  rig.run(kFill);
  ASSERT_TRUE(rig.machine.clock.run("remove", rig.engine().remove(rig.id_of(2))));
  rig.wait_for_jobs();
  ASSERT_TRUE(rig.machine.stop());
  rig.disk(1).plugged_in = false;
  rig.machine.options.read_only = true;
  const Medium intact = rig.disk(0).medium;
  const Buffer bytes = Buffer::allocate(kBlockSize);
  Random random(1);
  unsigned leaves = 0;
  for (const uint64_t block : intact.blocks()) {
    intact.read(block * kBlockSize, bytes.span());
    const auto header = open_page(bytes);
    if (!header || header->kind != PageKind::leaf) continue;
    ++leaves;
    rig.disk(0).medium = intact;
    rig.disk(0).medium.damage(block, Damage::bad_sector, random);
    ASSERT_TRUE(rig.machine.start());
    rig.run(kCheck);
    ASSERT_TRUE(rig.machine.stop());
  }
  EXPECT_GT(leaves, 0);
}

TEST(Regression, AReshapeOfAFullVolumeEndsThoughAMemberWasAway) {
  Rig::Options options = small({CodeKind::rs, 2, 1});
  const Shape narrow{CodeKind::xor_array, 1, 1};
  const auto has_room = [&] {
    Rig trial(options);
    return static_cast<bool>(trial.machine.clock.run("plan", trial.engine().reshape(narrow, true)));
  };
  while (has_room()) options.member_size -= 64 * kKiB;
  options.member_size += 64 * kKiB;
  Rig rig(options);
  Clock& clock = rig.machine.clock;
  rig.run(kFill);
  rig.fail(2);
  ASSERT_TRUE(clock.run("reshape", rig.engine().reshape(narrow, false)));
  // It may well get stuck, for as long as the member is away.
  static_cast<void>(clock.run("a reshape", rig.engine().wait_for_jobs()));
  rig.add(rig.disk(2));
  ASSERT_TRUE(clock.run("reshape", rig.engine().reshape(narrow, false)));
  rig.wait_for_jobs();
  rig.run(kCheck);
}

// The members that a halted store has let go of may be active in the last manifest, and then count
// toward the majority.
void expect_to_resume_when_well(Rig& rig, Disk& disk) {
  rig.machine.clock.run_for(1min);
  disk.ailments = {};
  rig.machine.clock.run_for(1min);
  EXPECT_FALSE(rig.engine().status().halted);
}

Disk& disk_of_member(Rig& rig, MemberId id) {
  return *rig.machine.find(rig.engine().status().members.at(id).path);
}

TEST(Regression, AnArrayResumesAfterAnOutageThatCutAFailShort) {
  bool under_way = true;
  for (uint64_t steps = 0; under_way; ++steps) {
    SCOPED_TRACE(steps);
    std::optional<Status> failed;
    Rig rig(small({CodeKind::rs, 1, 1}));
    rig.run(kFill);
    Disk& other = disk_of_member(rig, 1);
    Clock::launch(rig.engine().fail(MemberId{0}), failed);
    rig.machine.clock.run_steps(steps);
    under_way = !failed;
    other.ailments.failed_reads = other.ailments.failed_writes = 100;
    expect_to_resume_when_well(rig, other);
    rig.run(kCheck);
  }
}

TEST(Regression, AnArrayResumesAfterAnOutageThatCutARemovalShort) {
  Rig::Options options = small({CodeKind::rs, 1, 1});
  options.extra_members = 1;
  for (uint64_t steps = 0; steps < 60; ++steps) {
    SCOPED_TRACE(steps);
    Rig rig(options);
    Disk& last = disk_of_member(rig, 2);
    ASSERT_TRUE(rig.machine.clock.run("fail", rig.engine().fail(MemberId{1})));
    ASSERT_TRUE(rig.machine.clock.run("remove", rig.engine().remove(MemberId{0})));
    rig.machine.clock.run_steps(steps);
    last.ailments.failed_reads = last.ailments.failed_writes = 100;
    expect_to_resume_when_well(rig, last);
  }
}

TEST(Regression, AnArrayResumesAfterAStoreHasSeenAHeaderThatWasNeverDurable) {
  for (uint64_t steps = 0;; ++steps) {
    SCOPED_TRACE(steps);
    std::optional<Status> flushed;
    Rig rig(small({CodeKind::rs, 1, 1}));
    rig.run(kFill);
    rig.rest();
    const std::array before = {rig.disk(0).medium, rig.disk(1).medium};
    rig.write(0, filled(7, 8 * kKiB));
    Clock::launch(rig.machine.volume().flush(), flushed);
    rig.machine.clock.run_steps(steps);
    for (const MemberId id : {MemberId{0}, MemberId{1}}) {
      rig.disk(id).ailments.full_at_flush = true;
      rig.engine().member_gone(id, "its cable is loose");
    }
    rig.machine.clock.run_for(20s);
    if (flushed && *flushed) break;
    // At worst, the failed flushes have lost all that was written since.
    for (const size_t disk : {0, 1}) rig.disk(disk).medium = before.at(disk);
    rig.disk(0).ailments = {};
    expect_to_resume_when_well(rig, rig.disk(1));
    EXPECT_TRUE(rig.holds(0, filled(7, 8 * kKiB)));
  }
}

TEST(Regression, AnOutageThatCutsACancelShortLeavesNoMemberMissing) {
  bool under_way = true;
  for (uint64_t steps = 0; under_way; steps += 2) {
    SCOPED_TRACE(steps);
    std::optional<Status> cancelled;
    Rig::Options options = small({CodeKind::rs, 2, 1});
    options.size = 4 * kMiB;
    Rig rig(options);
    rig.run(kFill);
    Clock& clock = rig.machine.clock;
    Disk& other = disk_of_member(rig, 1);
    Disk& successor = rig.blank_disk();
    successor.ailments.extra_latency = 10ms;
    const Candidate candidate{successor.path, *successor.open()};
    ASSERT_TRUE(clock.run("replace", rig.engine().replace(MemberId{0}, candidate, false)));
    ASSERT_TRUE(clock.run("pause", rig.engine().pause_jobs(true)));
    clock.run_for(1s);
    ASSERT_EQ(rig.engine().status().members.size(), 4);
    Clock::launch(rig.engine().cancel_job(), cancelled);
    clock.run_steps(steps);
    under_way = !cancelled;
    other.ailments.full_at_flush = true;
    clock.run_until("a cancel", [&] { return cancelled || rig.engine().status().halted; });
    other.ailments = {};
    clock.run_until("the array to resume", [&] { return !rig.engine().status().halted; });
    for (const MemberStatus& member : rig.engine().status().members) {
      EXPECT_NE(member.state, MemberState::missing) << member.path;
    }
    rig.run(kCheck);
  }
}

// Nine seats, of which a stripe needs three. With no stripe yet, the loss of four halts nothing.
class WideOutage : public testing::Test {
 protected:
  static Rig::Options nine_seats() {
    Rig::Options options = small({CodeKind::rs, 2, 1});
    options.extra_members = 6;
    options.member_size = 8 * kMiB;
    options.log_size = 128 * kKiB;
    options.size.reset();
    return options;
  }

  void drop_out(size_t count) {
    for (size_t member = 0; member < count; ++member) {
      rig.disk(member).plugged_in = false;
      rig.disk(member).ailments.failed_writes = 100;
    }
    // This command writes to every member.
    ASSERT_TRUE(clock.run("limit", rig.engine().limit_jobs(0)));
    clock.run_for(1min);
    ASSERT_EQ(members_away(), count);
    for (size_t member = 0; member < count; ++member) {
      rig.disk(member).plugged_in = true;
      rig.disk(member).ailments = {};
    }
    clock.run_for(1min);
  }

  size_t members_away() {
    return std::ranges::count_if(rig.engine().status().members, [](const MemberStatus& it) {
      return it.state == MemberState::failed || it.state == MemberState::missing;
    });
  }

  Rig rig{nine_seats()};
  Clock& clock = rig.machine.clock;
};

TEST_F(WideOutage, TheMembersAreTakenBackAndTheWholeVolumeCanBeWritten) {
  drop_out(4);
  EXPECT_EQ(members_away(), 0);
  rig.run(kFill);
  rig.run(kCheck);
}

TEST_F(WideOutage, MembersThatKeepDroppingOutStayOutUntilWritesNeedThem) {
  for (int round = 0; round < 3; ++round) drop_out(4);
  EXPECT_EQ(members_away(), 4);
  rig.run(kFill);
  EXPECT_EQ(members_away(), 0);
  rig.run(kCheck);
}

TEST_F(WideOutage, AMemberThatTheAdminHasFailedStaysOut) {
  rig.fail(3);
  drop_out(4);
  rig.run(kFill);
  EXPECT_EQ(members_away(), 1);
}

TEST_F(WideOutage, ALossWithinTheParityIsLeftToTheAdmin) {
  drop_out(1);
  rig.run(kFill);
  EXPECT_EQ(members_away(), 1);
}

// Writes every other stripe, and counts them.
Task<> fill_holes(Volume& volume, uint64_t stripe_size, uint64_t& written) {
  const Buffer data = Buffer::allocate(stripe_size);
  Random(1).fill(data.span());
  for (uint64_t at = stripe_size; at + stripe_size <= volume.size(); at += 2 * stripe_size) {
    demand_success(co_await volume.write(at, data), "a first write");
    ++written;
  }
}

TEST(Regression, FirstWritesDoNotHoldUpTheFlushOfAnOverwrite) {
  Rig::Options options = small({CodeKind::rs, 2, 1});
  options.size.reset();
  options.member_size = 32 * kMiB;
  Rig rig(options);
  Clock& clock = rig.machine.clock;
  Volume& volume = rig.machine.volume();
  const uint64_t stripe = rig.engine().status().stripe_size;
  const uint64_t holes = volume.size() / stripe / 2;
  rig.run(kFill);
  for (uint64_t hole = 0; hole < holes; ++hole) {
    const ByteRange range{(2 * hole + 1) * stripe, stripe};
    ASSERT_TRUE(clock.run("trim", volume.zero(range, Volume::Zeroing::release)));
  }
  // With the reshape paused, the only free slots are soon those of the old shape.
  rig.add(rig.blank_disk());
  ASSERT_TRUE(clock.run("reshape", rig.engine().reshape({CodeKind::rs, 2, 2}, false)));
  ASSERT_TRUE(clock.run("pause", rig.engine().pause_jobs(true)));

  uint64_t written = 0;
  TaskGroup stream(clock);
  stream.start(fill_holes(volume, stripe, written));
  clock.run_until("a third of the holes", [&] { return written >= holes / 3; });
  const Buffer data = Buffer::allocate(stripe);
  Random(2).fill(data.span());
  ASSERT_TRUE(clock.run("an overwrite", volume.write(0, data)));
  ASSERT_TRUE(clock.run("a flush", volume.flush()));
  EXPECT_LT(written, holes * 2 / 3);
  clock.run_until("the other holes", [&] { return stream.running() == 0; });
}

// A mirror with one member away, and a write to a stripe whose table the other cannot read.
class BlockedWrite : public testing::Test {
 protected:
  void SetUp() override {
    rig.run(kFill);
    const auto row = clock.run("locate", rig.engine().locate(0));
    ASSERT_TRUE(row);
    const auto neighbour = clock.run("a read", rig.machine.volume().read(second));
    ASSERT_TRUE(neighbour);
    old_bytes = neighbour->at(0);
    ASSERT_TRUE(rig.machine.stop());
    Random random(1);
    // A mirror's strip has two copies of the table in front.
    for (const uint64_t before : {1, 2}) {
      rig.machine.find(row->at(0).path)
          ->medium.damage(row->at(0).offset / kBlockSize - before, Damage::bad_sector, random);
    }
    away = rig.machine.find(row->at(1).path);
    away_id = row->at(1).member;
    away->plugged_in = false;
    rig.machine.options.force = true;
    ASSERT_TRUE(rig.machine.start());
    random.fill(new_bytes.span());
    ASSERT_TRUE(clock.run("a write", rig.machine.volume().write(0, new_bytes)));
    // The intent log takes it, and then it cannot go home.
    ASSERT_TRUE(clock.run("a flush", rig.machine.volume().flush()));
  }

  void expect_the_write_to_land() {
    clock.run_for(5s);
    ASSERT_TRUE(clock.run("a flush", rig.machine.volume().flush()));
    rig.restart();
    EXPECT_TRUE(holds({0, kBlockSize}, new_bytes));
  }

  bool holds(ByteRange range, const Buffer& bytes) {
    const auto found = clock.run("a read", rig.machine.volume().read(range));
    return found && std::ranges::equal(found->at(0).span(), bytes.span());
  }

  Rig rig{{.shape = {CodeKind::rs, 1, 1},
           .size = 256 * kKiB,
           .memory = kMiB,
           .strip_size = 8 * kKiB,
           .member_size = 16 * kMiB}};
  Clock& clock = rig.machine.clock;
  const ByteRange second{kBlockSize, kBlockSize};
  Buffer old_bytes;
  Buffer new_bytes = Buffer::allocate(kBlockSize);
  Disk* away = nullptr;
  MemberId away_id = 0;
};

TEST_F(BlockedWrite, ACacheThatHasShrunkAsksForItsMemoryOnlyIfNothingCanGoHome) {
  constexpr uint64_t kStripe = 16 * kKiB;
  rig.write(2 * kBlockSize, new_bytes);
  for (uint8_t stripe = 1; stripe < 16; ++stripe) rig.write(stripe * kStripe, filled(stripe));
  rig.flush();
  rig.machine.crash(Crash::power_cut);
  // Room for two blocks.
  rig.machine.use_part_of_cache(3);
  ASSERT_TRUE(rig.machine.start());
  EXPECT_NE(rig.engine().status().write_problem.find("--memory"), std::string::npos);
  ASSERT_TRUE(rig.machine.stop());
  rig.machine.use_part_of_cache(10);
  ASSERT_TRUE(rig.machine.start());
  EXPECT_EQ(rig.engine().status().write_problem, "");
  EXPECT_TRUE(holds({0, kBlockSize}, new_bytes));
  for (uint8_t stripe = 1; stripe < 16; ++stripe) {
    EXPECT_TRUE(rig.holds(stripe * kStripe, filled(stripe)));
  }
}

using LostTable = BlockedWrite;

TEST_F(LostTable, TheRestOfTheStripeComesBackWithTheMember) {
  clock.run_for(15s);
  away->plugged_in = true;
  rig.add(*away);
  expect_the_write_to_land();
  EXPECT_TRUE(holds(second, old_bytes));
}

TEST_F(LostTable, RemovingTheMemberGivesTheRestUp) {
  rig.add(rig.blank_disk());
  clock.run_for(15s);
  ASSERT_FALSE(clock.run("remove", rig.engine().remove(away_id)));
  ASSERT_TRUE(clock.run("remove", rig.engine().remove(away_id, true)));
  expect_the_write_to_land();
  EXPECT_FALSE(clock.run("a read", rig.machine.volume().read(second)));
}

TEST(Regression, AWriteForAMemberThatIsAwayDoesNotLeanOnARottenBlock) {
  Rig rig(small({CodeKind::rs, 2, 1}));
  Clock& clock = rig.machine.clock;
  rig.run(kFill);
  const ByteRange first{0, kBlockSize};
  ASSERT_TRUE(clock.run("zero", rig.machine.volume().zero(first, Volume::Zeroing::release)));
  const auto row = clock.run("locate", rig.engine().locate(0));
  ASSERT_TRUE(row);
  Random random(1);
  const RowBlock& neighbour = row->at(1);
  rig.machine.find(neighbour.path)
      ->medium.damage(neighbour.offset / kBlockSize, Damage::garbage, random);
  ASSERT_TRUE(clock.run("fail", rig.engine().fail(row->at(0).member)));

  const Buffer data = Buffer::allocate(kBlockSize);
  random.fill(data.span());
  ASSERT_TRUE(clock.run("a write", rig.machine.volume().write(0, data)));
  rig.restart();
  const auto found = clock.run("a read", rig.machine.volume().read(first));
  ASSERT_TRUE(found);
  EXPECT_TRUE(std::ranges::equal(found->at(0).span(), data.span()));
}

// With the xor code, a block changes only some of its row's parity. Zeros need no equation, so a
// row that could do without a rotten parity block may need it once they are overwritten.
TEST(Regression, AWriteForAMemberThatIsAwayDoesNotLeanOnRottenParity) {
  for (size_t rotten = 4; rotten < 8; ++rotten) {
    Rig::Options options = small({CodeKind::xor_array, 2, 2});
    options.strip_size = 8 * kKiB;
    Rig rig(options);
    Clock& clock = rig.machine.clock;
    Random random(1);
    const Buffer row_data = Buffer::allocate(4 * kBlockSize);
    random.fill(row_data.span());
    rig.write(kBlockSize, row_data.slice(kBlockSize, 3 * kBlockSize));
    auto row = clock.run("locate", rig.engine().locate(kBlockSize));
    ASSERT_TRUE(row);
    ASSERT_EQ(row->size(), 8U);
    rig.machine.find(row->at(rotten).path)
        ->medium.damage(row->at(rotten).offset / kBlockSize, Damage::garbage, random);
    for (const size_t data : {0, 2}) {
      ASSERT_TRUE(clock.run("fail", rig.engine().fail(row->at(data).member)));
    }
    rig.write(0, row_data.slice(0, kBlockSize));
    // Else the write would wait for them.
    for (const size_t data : {0, 2}) {
      ASSERT_TRUE(clock.run("fail", rig.engine().fail(row->at(data).member, true)));
    }
    rig.rest();
    EXPECT_TRUE(rig.holds(0, row_data.slice(0, kBlockSize))) << rotten;
  }
}

// What the new members hold in place of the parity that cannot be computed would mislead salvage.
TEST(Regression, ARebuildKeepsWhatItSalvagesOfARowThatItCannotComplete) {
  Rig rig(small({CodeKind::rs, 2, 3}));
  Clock& clock = rig.machine.clock;
  rig.run(kFill);
  const std::array gone = {rig.id_of(3), rig.id_of(4)};
  std::vector<ByteRange> salvageable;
  for (uint64_t at = 0; at < rig.machine.volume().size(); at += 2 * kBlockSize) {
    auto row = clock.run("locate", rig.engine().locate(at));
    ASSERT_TRUE(row);
    std::erase_if(*row, [&](const RowBlock& it) { return std::ranges::count(gone, it.member); });
    if (row->front().parity) continue;
    salvageable.push_back({*row->front().volume_offset, kBlockSize});
    for (const RowBlock& block : *row) {
      Random same_place(1);
      const Damage how = &block == &row->front() ? Damage::flipped_bit : Damage::bad_sector;
      rig.machine.find(block.path)->medium.damage(block.offset / kBlockSize, how, same_place);
    }
  }
  for (const size_t member : {3, 4}) rig.fail(member);
  rig.add(rig.blank_disk());
  ASSERT_TRUE(clock.run("pause", rig.engine().pause_jobs(true)));
  rig.add(rig.blank_disk());
  ASSERT_TRUE(clock.run("resume", rig.engine().pause_jobs(false)));
  rig.wait_for_jobs();
  rig.restart();
  ASSERT_FALSE(salvageable.empty());
  for (const ByteRange range : salvageable) {
    EXPECT_TRUE(clock.run("a read", rig.machine.volume().read(range))) << range.offset;
  }
}

}  // namespace
}  // namespace nmraid::sim
