#pragma once

#include <cstdint>

#include "array/pool/assembly/store.h"
#include "base/buffer.h"

namespace nmraid {

// The short way for the common read: `count` volume blocks from `first`, of a stripe whose table is
// cached, from members that are up to date and quick. It returns one verified buffer for each
// strip. If a read goes wrong, it goes on as read_volume_blocks() does. It returns nothing for any
// other read.
Task<Buffers> read_plainly(Store& store, uint64_t number, uint32_t first, uint32_t count);

}  // namespace nmraid
