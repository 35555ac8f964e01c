#pragma once

#include <functional>

#include "array/pool/api/session.h"

namespace nmraid {

// Gets an entry's place in the list that was asked for, and its bytes, which are empty if it is
// lost.
using SpilledBytes = std::function<void(size_t index, Buffer bytes)>;

// Reads the stored ones among these entries of the backlog, with one request for those that share a
// stripe of the ring. The bytes count only if the entry's position is not behind the tail by then.
Task<> read_entries(Runtime& runtime, Session& session, const std::vector<Backlog::Entry>& entries,
                    SpilledBytes deliver);

struct SpilledBlock {
  uint32_t block = 0;
  // Empty if it is lost.
  Buffer bytes;
};

// The newest write in these eras, for those of a stripe's `blocks` that the backlog has. Both come
// in order. What it leaves out has gone home.
Task<std::vector<SpilledBlock>> read_spilled(Runtime& runtime, Session& session, uint64_t stripe,
                                             std::vector<uint32_t> blocks, Eras eras);

}  // namespace nmraid
