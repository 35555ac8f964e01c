#pragma once

#include <vector>

#include "array/pool/journal/journal.h"
#include "array/pool/journal/manifest_keeper.h"
#include "array/pool/members/condition.h"
#include "array/pool/members/context.h"
#include "array/pool/members/roster.h"
#include "array/pool/placement/stripe_map.h"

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

// Checks and mends the copies of the map, the labels and the manifests.
class MetadataCheck {
 public:
  struct Parts {
    const Context& context;
    Roster& roster;
    const Condition& condition;
    ManifestKeeper& keeper;
    const Manifest& manifest;
    StripeMap& map;
    Journal& journal;
  };

  explicit MetadataCheck(Parts parts) : parts_(parts) {}

  // What was rewritten on `drive` did not read back. Unless it has dropped out, that is its fault.
  void note_failed_repair(Member& member, const DriveRef& drive) const;

  // Checks every copy of the map on these members. Repairs are not flushed.
  Task<Findings> check_map(std::vector<MemberRef> members, CheckMode mode) const;

  // Gives these members their part of the map. Fails if some page is neither on a member that is
  // here nor in memory: an absent one may have its last copy, and must not be retired.
  Task<Status> fill_map(std::vector<MemberRef> members) const;

  // Copies some more of the map to the homes that it should have, and records them after the last.
  Task<> move_map_on() const;
  // Checks the labels and the manifests of all members.
  Task<Findings> check_member_records(CheckMode mode) const;

 private:
  Task<std::vector<StripeMap::Page>> bad_pages(DriveRef drive, uint64_t start,
                                               const std::vector<StripeMap::Page>& pages) const;
  Task<> check_pages(MemberRef member, unsigned copy, std::vector<StripeMap::Page> pages,
                     CheckMode mode, Findings& findings) const;
  Task<> check_homes(std::vector<MemberRef> members, const MapHomes& homes,
                     const std::vector<StripeMap::Page>& pages, CheckMode mode,
                     Findings& findings) const;
  Task<std::pair<uint64_t, std::vector<uint64_t>>> inspect(MemberRef member) const;
  Task<> check_records(MemberRef member, CheckMode mode,
                       std::vector<std::pair<MemberRef, uint64_t>>& damaged) const;

  Parts parts_;
};

}  // namespace nmraid
