#pragma once

#include <string>
#include <vector>

#include "array/api/options.h"
#include "array/pool/members/member.h"
#include "array/pool/members/survey.h"

// Which drives are the array, and whose manifest holds. No I/O.

namespace nmraid {

enum class Lineage : uint8_t {
  ancestor,  // The array has been there, or it is a dead end in which nothing was written.
  diverged,  // It was written without the others.
  unknown,   // Older than the array remembers.
};

Lineage lineage(const Manifest& own, const Manifest& newest);

struct Wanted {
  // Either may be empty.
  std::string name;
  std::string uuid;
  // Nothing will be written, so even a member that can never catch up is of use.
  bool only_to_read = false;
  // May be empty.
  RecallArray recall{};
};

struct Election {
  Manifest manifest;
  EpochClaim epoch_claim;
  // At most one for each member of the manifest. All have adopted the newest label among them.
  std::vector<Survey> members;
};

// Warns of the drives that it leaves out.
Result<Election> elect(std::vector<Survey> surveys, const Wanted& wanted);

// Whether the members with drives are more than half of those recorded as active, or exactly half
// with the lowest id. Otherwise the others may be running alone.
bool has_quorum(const std::vector<MemberRef>& members);

// Whether the members with drives are half of the active ones, are local, and have had every write
// that this host has answered. `epoch` is that of their manifest.
bool vouched_for(const std::vector<MemberRef>& members, uint64_t epoch, const RunRecord& run);

// Whether `run` went on from `epoch` with none of the members that have drives, and they do not
// know it. Half of an array can have a quorum and still be that part.
bool left_behind(const std::vector<MemberRef>& members, uint64_t epoch, const RunRecord& run);

// Adds the gaps that follow from the manifest on the member's own drive: it may be an old copy.
void add_own_gaps(Member& member, const Survey& survey, bool doubtful);

}  // namespace nmraid
