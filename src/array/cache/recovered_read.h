#pragma once

#include "array/pool/api/session.h"

namespace nmraid {

// Reads data blocks of a stripe, given in order, that the write cache lacks: from the intent log if
// the start has found them there, and else as they are committed. A lost one is an empty buffer.
Task<Buffers> read_uncached(Session& session, uint64_t stripe, std::vector<uint32_t> blocks);

}  // namespace nmraid
