#pragma once

#include "array/pool/assembly/store_in_use.h"

namespace nmraid {

// Gives the room of freed slots back to the members, in a lull or after half a minute, until the
// array stops. A slot that is used again before that costs nothing.
Task<> keep_discarding(StoreHolder& holder);

}  // namespace nmraid
