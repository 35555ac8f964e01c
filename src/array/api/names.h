#pragma once

#include <array>
#include <string_view>

#include "array/api/status.h"

// The words that events, JSON, metrics and people use, in the order of the enumerators.

namespace nmraid {

inline constexpr auto kArrayStateNames =
    std::to_array<std::string_view>({"healthy", "degraded", "failed"});
inline constexpr auto kMemberStateNames = std::to_array<std::string_view>(
    {"active", "stale", "rebuilding", "spare", "failed", "missing", "log"});
inline constexpr auto kJobKindNames =
    std::to_array<std::string_view>({"rebuild", "scrub", "reshape"});
inline constexpr auto kMemberDamageNames =
    std::to_array<std::string_view>({"none", "found", "unrepairable"});
inline constexpr auto kEventKindNames = std::to_array<std::string_view>(
    {"member_added",   "member_failed",  "member_missing", "member_returned", "member_failing",
     "member_removed", "array_failed",   "array_resumed",  "no_space",        "space_available",
     "data_lost",      "resized",        "job_started",    "job_finished",    "job_cancelled",
     "job_failed",     "writes_refused", "start_failed",   "daemon_crashed",  "damage_found",
     "spare_used",     "room_low",       "room_regained",  "snapshot_late",   "sync_late",
     "command",        "command_failed"});
static_assert(kEventKindNames.size() == static_cast<size_t>(EventKind::command_failed) + 1);

inline std::string_view name_of(ArrayState state) {
  return kArrayStateNames.at(static_cast<size_t>(state));
}
inline std::string_view name_of(MemberState state) {
  return kMemberStateNames.at(static_cast<size_t>(state));
}
inline std::string_view name_of(JobKind kind) {
  return kJobKindNames.at(static_cast<size_t>(kind));
}
inline std::string_view name_of(MemberDamage damage) {
  return kMemberDamageNames.at(static_cast<size_t>(damage));
}
inline std::string_view name_of(EventKind kind) {
  return kEventKindNames.at(static_cast<size_t>(kind));
}

}  // namespace nmraid
