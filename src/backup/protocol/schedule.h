#pragma once

#include <array>
#include <cstdint>
#include <string>
#include <vector>

// A volume's schedule, and its arithmetic. All times are Unix seconds, and all periods are in UTC.

namespace nmraid::backup {

enum class Period : uint8_t { hour, day, week, month };

inline constexpr std::array kPeriods = {Period::hour, Period::day, Period::week, Period::month};
inline constexpr std::array kPeriodNames = {"hourly", "daily", "weekly", "monthly"};

struct Schedule {
  // For how many of each Period a snapshot stays.
  std::array<uint32_t, kPeriods.size()> keep{};
  bool prune_only = false;
  // As for `sync`.
  std::string target, ssh;
  uint64_t rate = 0;
  // Shell commands.
  std::string before, after;

  bool exists() const { return keep != decltype(keep){}; }
  // The shortest that it keeps. It takes a snapshot in each.
  Period period() const;
};

void fields(auto& wire, Schedule& schedule) {
  for (uint32_t& count : schedule.keep) wire(count);
  wire(schedule.prune_only, schedule.target, schedule.ssh, schedule.rate, schedule.before,
       schedule.after);
}

// Equal for two times in the same period. Weeks begin on Monday.
uint64_t period_number(Period period, uint64_t time);
// Whether something that should have followed `time` within a period is overdue at `now`.
bool is_late(Period period, uint64_t time, uint64_t now);

// For snapshots with these times, oldest first: which of them the schedule keeps. Those are the
// newest, and the first of each period. So no later snapshot takes the place of one in its period.
std::vector<bool> kept_by(const Schedule& schedule, const std::vector<uint64_t>& times);

// "2026-03-01T140000Z", for the names of snapshots.
std::string time_stamp(uint64_t time);

}  // namespace nmraid::backup
