#pragma once

#include <vector>

#include "array/pool/journal/stripe_gate.h"
#include "array/pool/stripes/stripe_fetch.h"

namespace nmraid {

// Reads what is committed of a stripe. It keeps the list of lost blocks true, and asks for repairs.
class StripeReader {
 public:
  struct Parts {
    const Context& context;
    Roster& roster;
    const Condition& condition;
    const Reservations& reservations;
    KnownDamage& damage;
    ManifestKeeper& keeper;
    StripeVersions& versions;
    StripeGate& gate;
  };
  // Whether the caller holds the stripe's lock.
  enum class Locked : uint8_t { no, yes };

  explicit StripeReader(Parts parts) : parts_(parts) {}

  // `count` data blocks from `first`, in as few buffers as they come in. A lost block is an empty
  // one.
  Task<Buffers> read_runs(uint64_t number, uint32_t first, uint32_t count) const;
  // The same for any blocks, given in order, with a buffer for each.
  Task<Buffers> read_blocks(uint64_t number, std::vector<uint32_t> blocks,
                            Urgency urgency = Urgency::client, Locked locked = Locked::no) const;

  // For those who need parity too. The stripe has a table.
  StripeFetch fetch(StripeRef stripe, std::vector<StripImage> images = {},
                    Urgency urgency = Urgency::background) const {
    return {{parts_.context, parts_.roster, parts_.damage, parts_.keeper},
            std::move(stripe),
            std::move(images),
            urgency};
  }
  // Reads the rows that have blocks in the redo log, if a member is away, and lists what is lost of
  // them. Takes no lock, so the caller keeps commits out.
  Task<> check_patched_rows(uint64_t number) const;

 private:
  // One request to each of `drives`, which hold the strips from `first_strip` on.
  struct ReadPlan {
    StripeRef stripe;
    uint32_t first_strip = 0;
    PooledVector<DriveRef> drives{};
  };

  ReadPlan resolve(uint64_t number, uint32_t first, uint32_t count) const;
  Task<bool> recover(const StripeRef& stripe, std::vector<StripImage> images,
                     const std::vector<uint32_t>& blocks, Buffers& contents, Urgency urgency) const;
  bool update_lost_list(const Stripe* stripe, uint64_t number, const std::vector<uint32_t>& blocks,
                        const Buffers& contents) const;

  Parts parts_;
};

}  // namespace nmraid
