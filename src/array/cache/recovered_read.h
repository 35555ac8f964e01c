#pragma once

#include "array/pool/api/session.h"

namespace nmraid {

// Reads data blocks of a stripe, given in order, that the write cache lacks: from the intent log if
// the start has found them there, else from the backlog, and else from their home. A lost one is an
// empty buffer.
Task<Buffers> read_uncached(Runtime& runtime, Session& session, uint64_t stripe,
                            std::vector<uint32_t> blocks);

}  // namespace nmraid
