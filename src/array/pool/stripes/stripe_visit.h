#pragma once

#include "array/pool/stripes/stripe_fetch.h"

namespace nmraid {

// A job's hold on one stripe: its lock, the memory to have all of it at hand, and its version.
struct StripeVisit {
  StripeGate::Lock lock;
  Semaphore::Permit memory;
  // Roster::arrivals() before the first read.
  uint64_t arrivals = 0;
  // Whether the slot had the current table, and not only the log.
  bool table_at_home = false;
  // Null when the map cannot be read.
  StripeRef stripe{};
  // What was read along with the table; nothing when that was cached.
  std::vector<StripImage> images{};
};

Task<StripeVisit> visit_stripe(Store& store, uint64_t number, const ReadAhead::Choice& strips);

// Whether the visit has found blocks to work on. A stripe without a table is listed as lost.
bool has_blocks(Store& store, uint64_t number, const StripeVisit& visit);

}  // namespace nmraid
