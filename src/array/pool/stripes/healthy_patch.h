#pragma once

#include <optional>
#include <vector>

#include "array/pool/stripes/stripe_patch.h"

namespace nmraid {

// prepare_patch() with less bookkeeping, for the common case: blocks that are not zeros, to a
// stripe with no damage whose members are all up to date and quick, in a code with one block of a
// row on each strip. If anything at all is unusual it returns nothing, and leaves what it has read
// in `images` for prepare_patch().
Task<std::optional<Patch>> patch_healthy_stripe(Runtime& runtime, const Roster& roster,
                                                const Stripe& stripe,
                                                const std::vector<BlockWrite>& writes,
                                                std::vector<StripImage>& images);

}  // namespace nmraid
