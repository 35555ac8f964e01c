#include "backup/protocol/schedule.h"

#include <gtest/gtest.h>

#include <algorithm>

namespace nmraid::backup {
namespace {

constexpr uint64_t kAnHour = 3600;
constexpr uint64_t kADay = 24 * kAnHour;
// Monday, 1 January 2024.
constexpr uint64_t kMonday = 1'704'067'200;

void prune_times(const Schedule& schedule, std::vector<uint64_t>& times) {
  const std::vector<bool> kept = kept_by(schedule, times);
  size_t index = 0;
  std::erase_if(times, [&](uint64_t) { return !kept[index++]; });
}

TEST(Schedule, PeriodsFollowTheCalendar) {
  for (const Period period : kPeriods) {
    EXPECT_EQ(period_number(period, kMonday - 1) + 1, period_number(period, kMonday));
    EXPECT_EQ(period_number(period, kMonday), period_number(period, kMonday + kAnHour - 1));
  }
  EXPECT_EQ(time_stamp(kMonday + 61), "2024-01-01T000101Z");
  EXPECT_FALSE(is_late(Period::day, kMonday, kMonday + kADay + kAnHour));
  EXPECT_TRUE(is_late(Period::day, kMonday, kMonday + kADay + kAnHour + 1));
  EXPECT_FALSE(is_late(Period::hour, kMonday, kMonday - kADay));
}

TEST(Schedule, AYearOfHoursLeavesWhatWasAskedFor) {
  const Schedule schedule{.keep = {24, 30, 0, 12}};
  std::vector<uint64_t> times;
  for (uint64_t time = kMonday; time < kMonday + 366 * kADay; time += kAnHour) {
    times.push_back(time);
    prune_times(schedule, times);
  }
  EXPECT_EQ(times.size(), 24U + 29 + 12);
  EXPECT_EQ(times.front(), kMonday);
}

TEST(Schedule, AFloodPushesNothingOut) {
  const Schedule schedule{.keep = {0, 3, 0, 0}};
  const std::vector<uint64_t> good = {kMonday, kMonday + kADay, kMonday + 2 * kADay};
  std::vector<uint64_t> times = good;
  for (uint64_t second = 1; second < 1000; ++second) times.push_back(good.back() + second);
  prune_times(schedule, times);
  EXPECT_EQ(times.size(), 4U);
  EXPECT_TRUE(std::ranges::includes(times, good));
}

TEST(Schedule, DowntimeCostsNoSnapshot) {
  std::vector<uint64_t> times = {kMonday, kMonday + kAnHour, kMonday + 400 * kADay};
  prune_times({.keep = {3, 0, 0, 0}}, times);
  EXPECT_EQ(times.size(), 3U);
}

}  // namespace
}  // namespace nmraid::backup
