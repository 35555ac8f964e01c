#pragma once

#include "array/pool/assembly/store_in_use.h"

// Small duties that run until the array stops. None keeps a timer while the array is idle.

namespace nmraid {

// Records a change of members at once, and other news within a second.
Task<> keep_manifest(StoreInUse& holder);

// Checkpoints after a lull or ten seconds, which bounds replay and a member's catching up.
Task<> keep_log_short(StoreInUse& holder);

// Gives the room of freed slots back to the members, in a lull or after half a minute. A slot that
// is used again before that costs nothing.
Task<> keep_discarding(StoreInUse& holder);

// Repairs what reads have found, and looks at lost blocks again when they may be back.
Task<> keep_repairing(StoreInUse& holder);

// Announces when writes begin to be refused because one of them starves, and when that ends.
Task<> keep_announcing_starvation(StoreInUse& holder);

}  // namespace nmraid
