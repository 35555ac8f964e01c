#pragma once

#include <cstdint>

#include "base/buffer.h"

namespace nmraid {

// XXH3, 64 bits, no seed.
uint64_t hash64(Bytes bytes);

// The checksum of one 4 KiB block: the low half of its hash, raised to 2, since tables give 0 and 1
// other meanings. A CRC would miss a lost write of any block that ends in its own CRC.
uint32_t block_checksum(const uint8_t* block);

}  // namespace nmraid
