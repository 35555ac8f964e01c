#pragma once

#include "array/pool/journal/known_damage.h"
#include "array/pool/members/condition.h"
#include "array/pool/members/context.h"
#include "array/pool/members/survey.h"
#include "array/pool/placement/stripe_versions.h"

namespace nmraid {

// Reads a returning member's own redo log.
class StrandedLog {
 public:
  struct Parts {
    const Context& context;
    const Condition& condition;
    const KnownDamage& damage;
    StripeVersions& versions;
  };

  explicit StrandedLog(Parts parts) : parts_(parts) {}

  // A member that dropped out may have had patches in its redo log that never reached their homes.
  // The array has gone on without them, and so with less redundancy for their rows than it may
  // need. This sends them home on that member, before it is active and its log is overwritten.
  Task<> rescue_stranded_log(MemberRef member, const Survey& survey) const;

 private:
  // The redo log's positions, by the checksums of their blocks.
  using LogIndex = std::map<uint32_t, uint32_t>;

  Task<std::set<uint64_t>> patched_stripes(const Survey& survey) const;
  Task<LogIndex> index_redo_log(DriveRef drive, LogAreas areas) const;
  Task<> rescue_stripe(const Member& member, DriveRef drive, uint64_t log_start,
                       const LogIndex& index, uint64_t number) const;

  Parts parts_;
};

}  // namespace nmraid
