// The owners of state that do no I/O, each on its own.

#include <gtest/gtest.h>

#include "array/pool/api/write_pressure.h"
#include "array/pool/journal/known_damage.h"
#include "format/manifest.h"
#include "sim/clock.h"

namespace nmraid::sim {
namespace {

using namespace std::chrono_literals;

TEST(WritePressure, AWriteWithoutRoomAsksForAMoveAndThenStarves) {
  Clock clock(Random(1));
  Signal wake(clock);
  WritePressure pressure(wake);
  {
    WritePressure::WaitingWrite write(pressure, 0s);
    write.blocked(Obstacle::room, {}, 0s, false);
    EXPECT_FALSE(pressure.wants_move());
    write.blocked(Obstacle::room, {}, 1s, false);
    EXPECT_TRUE(pressure.wants_move());
    pressure.note_placed();
    write.blocked(Obstacle::room, {}, 11s, false);
    EXPECT_FALSE(pressure.starving());
    // The members have slept through this try.
    write.blocked(Obstacle::room, {}, 41s, false);
    EXPECT_FALSE(pressure.starving());
    for (Duration now = 42s; now <= 50s; now += 1s) write.blocked(Obstacle::room, {}, now, false);
    EXPECT_TRUE(pressure.starving());
  }
  EXPECT_FALSE(pressure.wants_move() || pressure.starving());
}

TEST(WritePressure, AWriteOutwaitsAStepThatKeepsTheJobsFromHearingOfIt) {
  Clock clock(Random(1));
  Signal wake(clock);
  WritePressure pressure(wake);
  const WritePressure::JobStep step(pressure);
  WritePressure::WaitingWrite write(pressure, 0s);
  for (Duration now = 0s; now <= 30s; now += 1s) write.blocked(Obstacle::room, {}, now, false);
  EXPECT_FALSE(pressure.starving());
  // They have found no move to make.
  pressure.note_heard();
  for (Duration now = 31s; now <= 41s; now += 1s) write.blocked(Obstacle::room, {}, now, false);
  EXPECT_TRUE(pressure.starving());
}

TEST(KnownDamage, MergedRangesAreOnlySuspectThroughAnyNumberOfStarts) {
  Clock clock(Random(1));
  Signal wake(clock);
  const Context context{clock, {}, MemoryPlan(kGiB), {}};
  const Roster roster(context, {});
  constexpr uint64_t kLost = 3000;
  KnownDamage first(context, roster, wake, [] {});
  for (uint64_t i = 0; i < kLost; ++i) first.restore_lost({i * kGiB, kBlockSize});

  std::vector<ByteRange> stored = first.list_to_store();
  for (unsigned start = 0; start < 2; ++start) {
    ASSERT_EQ(stored.size(), Manifest::kMaxLostRanges);
    KnownDamage next(context, roster, wake, [] {});
    next.restore_list(stored);
    for (const ByteRange& range : next.lost().ranges()) {
      EXPECT_TRUE(range.length == kBlockSize && first.lost().overlaps(range));
    }
    for (uint64_t i = 0; i < kLost; ++i) EXPECT_EQ(next.next_to_recheck(i * kGiB).offset, i * kGiB);
    stored = next.list_to_store();
  }
}

}  // namespace
}  // namespace nmraid::sim
