#pragma once

#include <cstdint>
#include <optional>
#include <set>
#include <string>

#include "array/api/options.h"
#include "async/task.h"
#include "base/result.h"
#include "nmraid/shape.h"

namespace nmraid {

// What one member says of itself and its array.
struct MemberReport {
  std::string array_name;
  std::string array_uuid;
  std::string member_uuid;
  uint32_t format_version = 0;
  // Of two labels, the one with the higher format and then revision has the array's name.
  uint64_t revision = 0;
  uint64_t created_unix_seconds = 0;
  unsigned good_labels = 0;
  uint64_t stripe_size = 0;

  // From its newest manifest.
  struct View {
    // Nothing when it has left the array.
    std::optional<MemberId> id;
    MemberState state = MemberState::active;
    uint64_t epoch = 0;
    uint64_t generation = 0;
    uint64_t size = 0;
    Shape shape;
    unsigned members = 0;
    // The members that were in use, spares not counted: what a start should wait for.
    unsigned active_members = 0;
    // The uuids of all members but the spares.
    std::set<std::string> seated_members{};
    // With fewer members, no stripe can be decoded.
    unsigned fewest_to_read = 0;
    // The uuids of the log members that may hold flushed writes. None after a clean stop.
    std::set<std::string> log_members_in_use{};
  };
  std::optional<View> view;
};

// Reads only, and leaves a working device open. Fails with `not_found` when the device has no
// label, and with `unsupported` when a later release wrote it.
Task<Result<MemberReport>> examine_member(Runtime& runtime, Candidate candidate,
                                          Duration timeout = std::chrono::seconds(30));

}  // namespace nmraid
