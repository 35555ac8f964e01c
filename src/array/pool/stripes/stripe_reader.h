#pragma once

#include <vector>

#include "array/pool/assembly/store.h"

namespace nmraid {

// Reads volume blocks of one stripe, given in order. The result has a buffer for each, which is
// empty for a block that is lost. It keeps the list of lost blocks true, and asks for repairs.
Task<Buffers> read_volume_blocks(Store& store, uint64_t stripe, std::vector<uint32_t> blocks,
                                 Urgency urgency = Urgency::client);

// The same after `images` of this version have turned out to be wrong or incomplete. Returns no
// buffers at all when the stripe has changed meanwhile.
Task<Buffers> recover_blocks(Store& store, StripeRef stripe, std::vector<StripImage> images,
                             std::vector<uint32_t> blocks);

}  // namespace nmraid
