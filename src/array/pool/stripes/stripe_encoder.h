#pragma once

#include <vector>

#include "array/pool/placement/space.h"

namespace nmraid {

// For the rw code, the `slack` strips whose blocks are chosen and not computed. Those of seats that
// are away come first: keeping their contents is what keeps those members valid.
struct PinnedStrips {
  std::vector<uint32_t> kept;
  std::vector<uint32_t> random;
};

PinnedStrips pin_strips(const Roster& roster, const Slot& slot);

// In the calls below `blocks` has an entry for every block of the layout. Empty means zeros.

// The rows among `rows` that are not all zeros, as far as their data and kept strips go.
std::vector<uint32_t> rows_with_contents(const StripeLayout& layout, const PinnedStrips& pins,
                                         std::vector<uint32_t> rows, const Buffers& blocks);
void fill_slack(Runtime& runtime, const StripeLayout& layout, const PinnedStrips& pins,
                const std::vector<uint32_t>& rows, Buffers& blocks);

// Computes the other blocks of `rows`, and the checksums of all their stored blocks while those are
// in the CPU's cache. Touches nothing else, so it may run on any thread.
void encode_rows(const StripeLayout& layout, const PinnedStrips& pins,
                 const std::vector<uint32_t>& rows, Buffers& blocks,
                 std::vector<uint32_t>& checksums);

}  // namespace nmraid
