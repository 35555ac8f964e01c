#pragma once

#include <vector>

#include "array/pool/api/reservations.h"
#include "array/pool/journal/known_damage.h"
#include "array/pool/members/condition.h"
#include "array/pool/members/context.h"
#include "array/pool/members/roster.h"
#include "array/pool/placement/stripe_map.h"
#include "array/pool/placement/stripe_versions.h"
#include "array/pool/stripes/stripe_reader.h"
#include "array/pool/stripes/stripe_writer.h"

namespace nmraid {

// Between two tries, while a member is full.
inline constexpr Duration kPauseOfARepair = std::chrono::seconds(1);

// Fails with `no_space` when a member is full, and then nothing has changed.
Task<Status> commit_patch(StripeTransaction& change, StripeRef stripe, Patch patch);

// Mends the damaged blocks of stripes, and keeps the list of lost ones true.
class StripeRepair {
 public:
  struct Parts {
    const Context& context;
    const Roster& roster;
    const Condition& condition;
    const Reservations& reservations;
    KnownDamage& damage;
    StripeMap& map;
    StripeVersions& versions;
    const StripeReader& reader;
    const StripeWriter& writer;
  };

  explicit StripeRepair(Parts parts) : parts_(parts) {}

  // Rewrites through the log those of `suspects` that are damaged and can be recovered, and reads
  // them back. Also takes detached blocks back into parity when a good copy has turned up.
  // Returns how many blocks it has mended, or `no_space`. `change` holds the stripe.
  Task<Result<uint64_t>> repair_blocks(StripeTransaction& change, StripeFetch& fetch,
                                       std::vector<uint32_t> suspects) const;

  // Brings the list of lost blocks up to date for the whole stripe. The caller holds its lock.
  Task<> review_losses(StripeFetch& fetch) const;

  // Takes the lock, and repairs what a read has found damaged. In a stripe with lost blocks it
  // looks at all. Without room, it asks for the repair again.
  Task<> repair_stripe(uint64_t stripe, std::vector<uint32_t> suspects) const;

  // Reads the next lost or suspect blocks from `offset` on again, those of one stripe at most,
  // which clears and repairs those that can be recovered by now. Returns where to go on, if
  // anywhere.
  Task<std::optional<uint64_t>> recheck_next_loss(uint64_t offset) const;
  // The same for all of them. False when a halt, a stop or a full member has cut it short.
  Task<bool> recheck_lost_blocks() const;

 private:
  Task<uint64_t> read_back(uint64_t number, std::vector<uint32_t> blocks) const;
  Task<Result<uint64_t>> reattach(StripeTransaction& change, StripeFetch& fetch) const;

  Parts parts_;
};

}  // namespace nmraid
