#pragma once

#include "array/pool/assembly/store.h"

namespace nmraid {

// Reads the ring's lists into the store's backlog. The map has been read.
Task<> load_backlog(Store& store);

}  // namespace nmraid
