#pragma once

#include <cstdint>
#include <map>

#include "array/pool/assembly/store.h"
#include "format/commit.h"

namespace nmraid {

// The state in which the commits of a log leave one stripe.
class ReplayedStripe {
 public:
  // In the order of the commits.
  void apply(uint64_t commit, StripeChange change);

  uint64_t number() const { return number_; }
  const MapEntry& entry() const { return entry_; }
  // Gives the store the version of a stripe that was patched. One whose table cannot be worked out
  // gets none, and is lost like any other stripe without a table.
  Task<Status> install_table(Store& store);

 private:
  std::optional<Table> with_changes(Table base) const;
  Task<> read_base(Store& store, Stripe& stripe) const;

  uint64_t number_ = 0;
  MapEntry entry_;
  bool patched_ = false;
  // The last whole table in the log. With none, the changes apply to the table in the slot.
  Table table_;
  // By block: the checksums that have changed since, and the places in the redo log.
  std::map<uint32_t, uint32_t> changed_;
  std::map<uint32_t, uint32_t> logged_;
};

}  // namespace nmraid
