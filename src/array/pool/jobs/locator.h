#pragma once

#include <vector>

#include "array/api/engine.h"
#include "array/pool/api/reservations.h"
#include "array/pool/members/context.h"
#include "array/pool/members/roster.h"
#include "array/pool/placement/space.h"
#include "array/pool/placement/stripe_map.h"
#include "array/pool/placement/stripe_versions.h"

namespace nmraid {

// Finds where blocks lie.
class Locator {
 public:
  struct Parts {
    const Context& context;
    const Roster& roster;
    const Reservations& reservations;
    const Space& space;
    StripeMap& map;
    StripeVersions& versions;
  };

  explicit Locator(Parts parts) : parts_(parts) {}

  // What these call volume offsets are pool addresses.
  Task<Result<std::vector<RowBlock>>> locate_row(uint64_t address) const;
  Task<Result<MemberPlace>> locate_place(MemberId member, uint64_t offset) const;

 private:
  std::optional<uint64_t> address_of(const Stripe& stripe, uint32_t block) const;
  std::optional<std::pair<Slot, uint32_t>> slot_at(SeatId seat, uint64_t block) const;

  Parts parts_;
};

}  // namespace nmraid
