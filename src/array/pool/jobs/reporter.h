#pragma once

#include "array/api/status.h"
#include "array/pool/assembly/store.h"
#include "array/cache/write_cache.h"

namespace nmraid {

// All but the running job.
ArrayStatus status_of(const Store& store);
// Adds what has not reached the stripes and the map yet.
void add_cached_writes(const Store& store, const WriteCache& cache, ArrayStatus& status);

}  // namespace nmraid
