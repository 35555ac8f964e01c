#pragma once

#include <vector>

#include "array/pool/stripes/stripe_fetch.h"

namespace nmraid {

// Finds the blocks that match their checksums and yet disagree with the rest of their row, and
// returns what they should hold, in order. A lost write of a block with the old one's checksum
// makes one, and so does a fault in memory or in the coding library. It uses the blocks that
// `fetch` has.
std::vector<BlockWrite> find_disagreeing_blocks(const StripeFetch& fetch);

}  // namespace nmraid
