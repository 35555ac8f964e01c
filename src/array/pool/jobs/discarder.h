#pragma once

#include "array/pool/journal/journal.h"
#include "array/pool/journal/manifest_keeper.h"
#include "array/pool/members/condition.h"
#include "array/pool/members/context.h"
#include "array/pool/members/roster.h"

namespace nmraid {

// Gives unused room back to the members, so that no late discard can do harm.
class Discarder {
 public:
  struct Parts {
    const Context& context;
    Signal& wake;
    const Roster& roster;
    const Condition& condition;
    ManifestKeeper& keeper;
    Journal& journal;
  };

  explicit Discarder(Parts parts) : parts_(parts) {}

  // Discards some of the unused room of each member, and returns when all have answered or gone.
  Task<> discard_round() const;
  // Forgets the discards that can no longer take effect. Returns how long the next still can.
  Duration clear_lapsed_notes() const;

 private:
  Task<> send_discards(MemberRef member, DriveRef drive) const;

  Parts parts_;
};

}  // namespace nmraid
