#pragma once

#include "array/pool/stripes/stripe_transaction.h"

namespace nmraid {

// A job's hold on one stripe, with the memory to have all of it at hand.
struct StripeVisit {
  StripeTransaction change;
  // Roster::arrivals() before the first read.
  uint64_t arrivals = 0;
  // Whether the slot had the current table, and not only the redo log.
  bool table_at_home = false;
  // Null when the map cannot be read.
  StripeRef stripe{};
  // What was read along with the table; nothing when that was cached.
  std::vector<StripImage> images{};
};

// Begins transactions.
class StripeWriter {
 public:
  explicit StripeWriter(StripeTransaction::Parts parts) : parts_(parts) {}

  StripeTransaction begin() const { return StripeTransaction(parts_); }
  bool may_hand_over(uint64_t stripe) const {
    return StripeTransaction::may_hand_over(parts_, stripe);
  }
  Task<StripeVisit> visit(uint64_t number, const ReadAhead::Choice& strips) const;
  // Whether the visit has found blocks to work on. A stripe without a table is listed as lost.
  bool has_blocks(uint64_t number, const StripeVisit& visit) const;

 private:
  StripeTransaction::Parts parts_;
};

}  // namespace nmraid
