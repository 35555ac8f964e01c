#pragma once

#include "array/pool/api/pool_user.h"
#include "array/pool/assembly/load.h"

namespace nmraid {

// Makes a loaded store writable, or halts it. May be cut short at any point, any number of times.
Task<> activate(Loaded loaded, PoolUser& user, SessionRef session);

}  // namespace nmraid
