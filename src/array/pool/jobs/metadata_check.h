#pragma once

#include <vector>

#include "array/pool/assembly/store.h"

namespace nmraid {

enum class CheckMode : uint8_t {
  report,  // Counts errors, and writes nothing.
  repair,  // Counts errors, and mends.
  fill,    // Mends a member that is expected to be behind.
};

// In blocks.
struct Findings {
  uint64_t damaged = 0;
  uint64_t repaired = 0;
  // Pages of the map that no member here can give.
  std::vector<uint64_t> unreadable_pages{};
};

// What was rewritten on `drive` did not read back. Unless it has dropped out, that is its fault.
void note_failed_repair(Store& store, Member& member, const DriveRef& drive);

// Checks every copy of the map on these members. Repairs are not flushed.
Task<Findings> check_map(Store& store, std::vector<MemberRef> members, CheckMode mode);

// Gives these members their part of the map. Fails if some page is neither on a member that is here
// nor in memory: an absent one may have its last copy, and must not be retired.
Task<Status> fill_map(Store& store, std::vector<MemberRef> members);

// Copies some more of the map to the homes that it should have, and records them after the last.
Task<> move_map_on(Store& store);
// Checks the labels and the manifests of all members.
Task<Findings> check_member_records(Store& store, CheckMode mode);

}  // namespace nmraid
