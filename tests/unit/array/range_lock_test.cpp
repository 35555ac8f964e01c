#include "array/volume/range_lock.h"

#include <gtest/gtest.h>

#include <algorithm>
#include <list>
#include <random>

#include "async/sync.h"
#include "sim/clock.h"
#include "unit/seed.h"

namespace nmraid {
namespace {

bool share_a_block(ByteRange one, ByteRange other) {
  return std::max(one.offset, other.offset) / kBlockSize <
         divide_up(std::min(one.end(), other.end()), kBlockSize);
}

TEST(RangeLock, APlaceWaitsJustForEarlierOnesOnItsBlocks) {
  struct InLine {
    InLine(RangeLock& lock, ByteRange bytes) : range(bytes), place(lock, bytes) {}
    ByteRange range;
    RangeLock::Place place;
  };
  std::mt19937_64 random(test_seed());
  sim::Clock clock{sim::Random(1)};
  RangeLock lock(clock);
  std::list<InLine> line;
  for (int round = 0; round < 50'000 || !line.empty(); ++round) {
    // The line grows and empties by turns.
    if (round < 50'000 && random() % 8 < (round / 100 % 2 == 0 ? 4U : 1U)) {
      const uint64_t sectors = random() % (random() % 8 == 0 ? 300 : 12);
      line.emplace_back(lock, ByteRange{random() % 300 * 512, sectors * 512});
    } else if (!line.empty()) {
      const auto chosen = std::next(line.begin(), random() % line.size());
      line.erase(chosen->place.must_wait() ? line.begin() : chosen);
    }
    for (auto later = line.begin(); later != line.end(); ++later) {
      const auto blocks = [&](const InLine& one) { return share_a_block(one.range, later->range); };
      ASSERT_EQ(later->place.must_wait(), std::any_of(line.begin(), later, blocks)) << round;
    }
  }
}

struct LockWork {
  uint64_t wake_ups = 0;
  uint64_t steps = 0;
};

Task<> hold_for_a_while(Runtime& runtime, RangeLock& lock, ByteRange range, LockWork& work) {
  const RangeLock::Place place(lock, range);
  for (; place.must_wait(); ++work.wake_ups) co_await place.change();
  co_await sleep_for(runtime, std::chrono::milliseconds(1));
}

LockWork work_for(uint64_t places, const std::function<ByteRange(uint64_t)>& range_of) {
  sim::Clock clock{sim::Random(1)};
  RangeLock lock(clock);
  LockWork work;
  TaskGroup all(clock);
  for (uint64_t i = 0; i < places; ++i) all.start(hold_for_a_while(clock, lock, range_of(i), work));
  clock.run_until("every place has had its turn", [&] { return all.running() == 0; });
  work.steps = lock.steps();
  return work;
}

TEST(RangeLock, TheWorkIsLinearInThePlaces) {
  constexpr uint64_t kPlaces = 8000;
  static constexpr ByteRange kAll{0, kPlaces * kBlockSize};
  static constexpr auto small = [](uint64_t block) { return ByteRange{block * kBlockSize, 512}; };
  const std::map<std::string, std::function<ByteRange(uint64_t)>> loads = {
      {"on one block", [](uint64_t) { return small(7); }},
      {"two to a block", [](uint64_t i) { return small(i % (kPlaces / 2)); }},
      {"large, then small", [](uint64_t i) { return i < kPlaces / 2 ? kAll : small(i); }},
      {"small, then large", [](uint64_t i) { return i < kPlaces / 2 ? small(i) : kAll; }},
      {"large among small", [](uint64_t i) { return i % 10 == 0 ? kAll : small(i); }},
      {"nested", [](uint64_t i) { return ByteRange{i * 2048, kAll.length - i * kBlockSize}; }},
  };
  for (const auto& [name, range_of] : loads) {
    const LockWork work = work_for(kPlaces, range_of);
    EXPECT_GE(work.wake_ups, kPlaces / 2) << name;
    EXPECT_LT(work.wake_ups, kPlaces) << name;
    EXPECT_LE(work.steps, 6 * kPlaces) << name;
  }
  EXPECT_EQ(work_for(1, small).steps, 0U) << "a place that is alone was entered";
}

}  // namespace
}  // namespace nmraid
