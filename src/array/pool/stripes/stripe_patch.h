#pragma once

#include <vector>

#include "array/pool/journal/journal.h"
#include "array/pool/stripes/stripe_fetch.h"

namespace nmraid {

// What must change in a stripe that stays where it is.
struct Patch {
  Table table;
  // Stored blocks, in order.
  std::vector<BlockWrite> writes;
  // Data blocks that could not be read, and that parity no longer covers.
  std::vector<uint32_t> detached;
  // Some block of a patched row could not be had. An absent member might have brought it back,
  // and no longer can once this is committed.
  bool incomplete = false;
  // As in StagedChange.
  std::optional<uint64_t> departures{};
};

// Works out the patch for `writes` of data blocks, given in order, reading as little as it can.
// It always succeeds: what it needs and cannot recover becomes detached.
Task<Patch> prepare_patch(StripeFetch& fetch, const std::vector<BlockWrite>& writes);

}  // namespace nmraid
