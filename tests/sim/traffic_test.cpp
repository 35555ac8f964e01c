// What the engine asks of its members, counted, and what that costs on spinning disks. The time is
// simulated, so every figure is the same on any machine.

#include <gtest/gtest.h>

#include "sim/rig.h"

namespace nmraid::sim {
namespace {

using namespace std::chrono_literals;

constexpr Load kStreamIn{.writes = true};
constexpr Load kStreamOut{};
constexpr double kMemberRate = 200e6;

// Prints the figure too, for the manual.
template <typename Value, typename Unit>
double ratio(std::string_view what, Value value, Unit unit) {
  const double result = static_cast<double>(value) / static_cast<double>(unit);
  fmt::print("{:<60} {:8.3f}\n", what, result);
  return result;
}

TEST(Traffic, AStreamingOverwriteReadsNextToNothingAndWritesOnce) {
  for (const Shape shape : {Shape{CodeKind::rs, 4, 2}, Shape{CodeKind::rs, 8, 3}}) {
    constexpr uint64_t kSize = 192 * kMiB;
    Rig rig({.shape = shape, .size = kSize});
    rig.run(kStreamIn);
    for (const uint64_t request : {kMiB, 128 * kKiB}) {
      rig.restart();
      rig.take_counts();
      rig.run({.writes = true, .request = request});
      const Counts counts = rig.take_counts();
      const std::string name =
          fmt::format("{}, overwrite by {}", to_string(shape), format_size(request));
      EXPECT_LE(ratio(name + ": bytes read a byte", counts.read_bytes, kSize), 0.01);
      EXPECT_LE(ratio(name + ": written / ((N+M)/N)", counts.written_bytes,
                      kSize * shape.width() / shape.data),
                1.05);
    }
  }
}

TEST(Traffic, AReadDoesNotWaitForTheSweepThatIsLoadingItsTable) {
  Rig rig({});
  Clock& clock = rig.machine.clock;
  rig.run(kStreamIn);
  const auto row = clock.run("locate", rig.engine().locate(0));
  ASSERT_TRUE(row);
  rig.restart();
  rig.write(0, filled(1));
  rig.read({kMiB, kBlockSize});
  Disk& first = *rig.machine.find(row->front().path);
  first.ailments.extra_latency = 200ms;
  rig.take_counts();
  clock.run_until("the sweep", [&] { return first.counts.reads > 0; });
  const Duration began = clock.now();
  rig.read({kMiB - kBlockSize, kBlockSize});
  EXPECT_LT(clock.now() - began, 10ms);
}

TEST(Traffic, ARandomWriteCostsAtMostFourteenBlocks) {
  // Twice the write cache and more, so that the cache cannot gather whole stripes.
  constexpr uint64_t kWrites = 20'000;
  Rig rig({.size = 512 * kMiB, .memory = 32 * kMiB});
  rig.run(kStreamIn);
  rig.restart();
  rig.take_counts();
  rig.run({.writes = true, .request = kBlockSize, .depth = 32, .random_requests = kWrites});
  // A restart would leave the backlog where it is.
  rig.rest();
  rig.restart();
  EXPECT_LE(ratio("blocks written for a random 4 KiB write", rig.take_counts().written_bytes,
                  kWrites * kBlockSize),
            14);
}

// The stripes are written in part, but commits and checkpoints cost the same as for full ones.
TEST(Traffic, AWriteToALargeVolumeCostsAtMost22BlocksIn16Requests) {
  constexpr uint64_t kWrites = 8000;
  Rig rig({.shape = {CodeKind::rs, 6, 2}, .size = std::nullopt, .member_size = 12 * 1024 * kGiB});
  for (uint8_t byte = 1; byte <= 2; ++byte) {
    rig.take_counts();
    Random places(1);
    for (uint64_t i = 0; i < kWrites; ++i) {
      rig.write(places.below(rig.machine.volume().size() / kBlockSize) * kBlockSize, filled(byte));
    }
    rig.flush();
    rig.rest();
  }
  const Counts counts = rig.take_counts();
  EXPECT_LE(
      ratio("72 TiB: blocks written for an overwrite", counts.written_bytes, kWrites * kBlockSize),
      22);
  EXPECT_LE(ratio("72 TiB: write requests for an overwrite", counts.writes, kWrites), 16);
}

TEST(Traffic, TrimmedSlotsAreDiscardedUnlessThatIsTurnedOff) {
  for (const bool discard : {true, false}) {
    Rig rig({});
    rig.machine.options.discard = discard;
    rig.run(kStreamIn);
    rig.restart();
    const ByteRange half{0, 16 * kMiB};
    ASSERT_TRUE(
        rig.machine.clock.run("trim", rig.machine.volume().zero(half, Volume::Zeroing::release)));
    rig.machine.clock.run_for(1min);
    const uint64_t strips = 16 * 6 * (CreateOptions().strip_size + kBlockSize);
    EXPECT_EQ(rig.take_counts().discarded_bytes, discard ? strips : 0);
  }
}

TEST(SpinningDisks, ALoneReaderKeepsAllMembersBusy) {
  Rig rig({.size = 512 * kMiB, .spinning = true});
  rig.run(kStreamIn);
  rig.restart();
  const double rate = rig.run({.request = 128 * kKiB, .depth = 1});
  EXPECT_GE(ratio("spinning: lone reader / (N x 200 MB/s)", rate, 4 * kMemberRate), 0.75);
}

TEST(Traffic, AHealthyReadIsOneMemberRead) {
  constexpr uint64_t kReads = 1000;
  Rig rig({});
  rig.run(kStreamIn);
  rig.restart();
  rig.run(kStreamOut);
  rig.take_counts();
  rig.run({.request = kBlockSize, .depth = 1, .random_requests = kReads});
  const Counts counts = rig.take_counts();
  EXPECT_LE(ratio("member reads for a 4 KiB read", counts.reads, kReads), 1);
  EXPECT_LE(counts.read_bytes, kReads * kBlockSize);
}

TEST(Traffic, ARebuildReadsLittleMoreThanWasWritten) {
  constexpr uint64_t kSize = 64 * kMiB;
  Rig rig({.size = kSize});
  rig.run(kStreamIn);
  rig.restart();
  rig.fail(1);
  rig.take_counts();
  rig.add(rig.blank_disk());
  rig.wait_for_jobs();
  EXPECT_LE(ratio("bytes that a rebuild reads a written byte", rig.take_counts().read_bytes, kSize),
            1.1);
  rig.fail(0);
  rig.fail(2);
  rig.run(kStreamOut);
}

TEST(Traffic, AMemberThatReturnsGetsOnlyWhatItMissed) {
  Rig rig({.size = 64 * kMiB});
  rig.run(kStreamIn);
  rig.fail(1);
  rig.run({.writes = true, .random_requests = 4});
  rig.take_counts();
  rig.add(rig.disk(1));
  rig.wait_for_jobs();
  // Four strips of its 64, and metadata.
  EXPECT_LE(rig.disk(1).counts.written_bytes, 6 * CreateOptions().strip_size);
  rig.fail(0);
  rig.fail(2);
  rig.run(kStreamOut);
}

TEST(Traffic, AnRwMemberThatWasAwayNeedsNoDataRewritten) {
  Rig rig({.shape = {CodeKind::rw, 4, 2, 1}, .size = 16 * kMiB});
  rig.run(kStreamIn);
  rig.fail(1);
  rig.run(kStreamIn);
  rig.run({.writes = true, .request = kBlockSize, .random_requests = 200});
  rig.take_counts();
  rig.add(rig.disk(1));
  rig.wait_for_jobs();
  // Every stripe was rewritten, yet all that the member gets, metadata, is less than two strips.
  EXPECT_LT(ratio("rw: strips' worth written to a member that missed 16",
                  rig.disk(1).counts.written_bytes, CreateOptions().strip_size),
            2);
  rig.fail(0);
  rig.restart();
  rig.run(kStreamOut);
}

TEST(Traffic, AnIdleArrayLetsItsDisksSleep) {
  Rig rig({});
  rig.run(kStreamIn);
  rig.run({.writes = true, .request = kBlockSize, .random_requests = 10});
  rig.machine.clock.run_for(2min);
  EXPECT_TRUE(rig.machine.clock.idle());
}

TEST(SpinningDisks, AStreamStaysInOrderWhereRegionsAreSmall) {
  Rig rig({.size = kGiB, .member_size = 2 * kGiB, .spinning = true});
  rig.run(kStreamIn);
  EXPECT_GE(
      ratio("spinning, 2 GiB: overwrite / (N x 200 MB/s)", rig.run(kStreamIn), 4 * kMemberRate),
      0.85);
  rig.restart();
  EXPECT_GE(ratio("spinning, 2 GiB: read / (N x 200 MB/s)", rig.run(kStreamOut), 4 * kMemberRate),
            0.9);
}

TEST(SpinningDisks, StreamsAndJobsRunNearTheMembersRate) {
  constexpr uint64_t kSize = kGiB;
  constexpr double kAllMembers = 4 * kMemberRate;
  constexpr double kMemberSeconds = kSize / kAllMembers;
  Rig rig({.size = kSize, .spinning = true});
  EXPECT_GE(ratio("spinning: first write / (N x 200 MB/s)", rig.run(kStreamIn), kAllMembers), 0.85);
  EXPECT_GE(ratio("spinning: overwrite / (N x 200 MB/s)", rig.run(kStreamIn), kAllMembers), 0.85);
  rig.restart();
  const double healthy_read = rig.run(kStreamOut);
  EXPECT_GE(ratio("spinning: read / (N x 200 MB/s)", healthy_read, kAllMembers), 0.75);

  ASSERT_TRUE(rig.machine.clock.run("scrub", rig.engine().scrub(false)));
  EXPECT_GE(ratio("spinning: scrub / 200 MB/s", kMemberSeconds, rig.wait_for_jobs()), 0.8);
  rig.fail(1);
  rig.add(rig.blank_disk());
  EXPECT_GE(ratio("spinning: rebuild / 200 MB/s", kMemberSeconds, rig.wait_for_jobs()), 0.8);

  rig.fail(2);
  rig.add(rig.blank_disk());
  EXPECT_GE(ratio("spinning: read in a rebuild / healthy read", rig.run(kStreamOut), healthy_read),
            0.5);
  EXPECT_TRUE(rig.engine().status().job) << "the rebuild must outlast the read";
}

}  // namespace
}  // namespace nmraid::sim
