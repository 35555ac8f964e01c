#pragma once

#include "array/pool/placement/stripe_versions.h"

namespace nmraid {

// The members of the stripe's slot that are away, and might bring its lost blocks back.
std::vector<MemberId> awaited_members(const Roster& roster, const Stripe& stripe);

// Whether there are none, and none has come since Roster::arrivals() was `arrivals`. Only then may
// blocks that reads since then have missed be given up.
Task<bool> all_members_answer(Runtime& runtime, const Roster& roster, const Stripe& stripe,
                              uint64_t arrivals);

}  // namespace nmraid
