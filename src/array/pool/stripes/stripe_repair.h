#pragma once

#include <vector>

#include "array/pool/stripes/stripe_fetch.h"

namespace nmraid {

// Rewrites through the log those of `suspects` that are damaged and can be recovered, and reads
// them back. Also takes detached blocks back into parity when a good copy has turned up.
// Returns how many blocks it has mended, or `no_space`. The caller holds the stripe's lock.
Task<Result<uint64_t>> repair_blocks(Store& store, StripeFetch& fetch,
                                     std::vector<uint32_t> suspects);

// Brings the list of lost blocks up to date for the whole stripe. The caller holds its lock.
Task<> review_losses(Store& store, StripeFetch& fetch);

// The members of the stripe's slot that are away, and might bring its lost blocks back.
std::vector<MemberId> awaited_members(const Roster& roster, const Stripe& stripe);

// Whether there are none, and none has come since Roster::arrivals() was `arrivals`. Only then may
// blocks that reads since then have missed be given up.
Task<bool> all_members_answer(Store& store, const Stripe& stripe, uint64_t arrivals);

// Reads the rows of the stripe's logged blocks, and lists what is lost of them. Takes no lock, so
// the caller keeps commits out.
Task<> check_patched_rows(Store& store, uint64_t stripe);

// Takes the lock, and repairs what a read has found damaged.
Task<> repair_stripe(Store& store, uint64_t stripe, std::vector<uint32_t> suspects);

// Reads the next lost or suspect blocks from `offset` on again, those of one stripe at most, which
// clears and repairs those that can be recovered by now. Returns where to go on, if anywhere.
Task<std::optional<uint64_t>> recheck_next_loss(Store& store, uint64_t offset);
// The same for all of them. False when a halt or a stop has cut it short.
Task<bool> recheck_lost_blocks(Store& store);

}  // namespace nmraid
