#include "backup/protocol/schedule.h"

#include <ctime>

namespace nmraid::backup {
namespace {

constexpr uint64_t kHour = 3600;
constexpr uint64_t kDay = 24 * kHour;

std::tm calendar_of(uint64_t time) {
  const auto moment = static_cast<std::time_t>(time);
  std::tm parts{};
  gmtime_r(&moment, &parts);
  return parts;
}

}  // namespace

Period Schedule::period() const {
  for (const Period one : kPeriods) {
    if (keep.at(static_cast<size_t>(one)) != 0) return one;
  }
  return Period::month;
}

uint64_t period_number(Period period, uint64_t time) {
  if (period == Period::hour) return time / kHour;
  if (period == Period::day) return time / kDay;
  // Day 0 was a Thursday.
  if (period == Period::week) return (time / kDay + 3) / 7;
  const std::tm parts = calendar_of(time);
  return static_cast<uint64_t>(parts.tm_year) * 12 + parts.tm_mon;
}

bool is_late(Period period, uint64_t time, uint64_t now) {
  constexpr std::array kLongest = {kHour, kDay, 7 * kDay, 31 * kDay};
  return now > time && now - time > kLongest.at(static_cast<size_t>(period)) + kHour;
}

std::vector<bool> kept_by(const Schedule& schedule, const std::vector<uint64_t>& times) {
  std::vector<bool> kept(times.size(), false);
  if (!times.empty()) kept.back() = true;
  for (const Period period : kPeriods) {
    uint32_t left = schedule.keep.at(static_cast<size_t>(period));
    for (size_t i = times.size(); i-- > 0 && left > 0;) {
      if (i > 0 && period_number(period, times[i - 1]) == period_number(period, times[i])) continue;
      kept[i] = true;
      --left;
    }
  }
  return kept;
}

std::string time_stamp(uint64_t time) {
  const std::tm parts = calendar_of(time);
  std::array<char, 32> text{};
  return {text.data(), std::strftime(text.data(), text.size(), "%Y-%m-%dT%H%M%SZ", &parts)};
}

}  // namespace nmraid::backup
