#pragma once

#include "array/pool/assembly/store_in_use.h"

// Small duties that run until the array stops. None keeps a timer while the array is idle.

namespace nmraid {

// Until a second passes without a commit, or for `longest`.
Task<> wait_for_lull(StoreHolder& holder, const Store& store, Duration longest);

// Records a change of members at once, and other news within a second.
Task<> keep_manifest(StoreHolder& holder);

// Checkpoints after a lull or ten seconds, which bounds replay and a member's catching up.
Task<> keep_log_short(StoreHolder& holder);

// Repairs what reads have found, and looks at lost blocks again when they may be back.
Task<> keep_repairing(StoreHolder& holder);

// Announces when writes begin to be refused because one of them starves, and when that ends.
Task<> keep_announcing_starvation(StoreHolder& holder);

}  // namespace nmraid
