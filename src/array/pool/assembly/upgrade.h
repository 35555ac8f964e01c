#pragma once

#include "array/pool/assembly/store.h"

namespace nmraid {

// Brings a store in format 1 to format 2, or halts it. Members that are away get their new labels
// when they return.
Task<> upgrade_store(Store& store, uint32_t format, const CommitLock& lock);

}  // namespace nmraid
