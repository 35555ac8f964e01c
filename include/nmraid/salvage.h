#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <span>

#include "nmraid/code.h"

namespace nmraid {

// An element is cut into this many equal sectors, each of which was read or was not.
inline constexpr unsigned kSalvageSectors = 8;

// What is left of one stored element of a damaged row.
struct Remnant {
  // Room for the whole element. Written to only while `verified` is false.
  uint8_t* bytes = nullptr;
  // Bit i: sector i was read, though its bytes may be wrong.
  uint8_t sectors_read = 0;
  // The whole element is known to be right.
  bool verified = false;
};

// Whether `bytes` are the right contents of a stored element, by its checksum.
using ElementCheck = std::function<bool(unsigned element, const uint8_t* bytes)>;

// Recovers what it can of a row in which too many elements are damaged to decode them whole. It
// decodes sector by sector, and locates errors in each byte column. An element becomes verified
// only when `check` accepts it. The work is bounded, and the result depends on the input alone.
void salvage_row(const Code& code, std::span<Remnant> stored, size_t length,
                 const ElementCheck& check);

}  // namespace nmraid
