#pragma once

#include <array>
#include <bit>

#include "async/runtime.h"

namespace nmraid {

// Never 0.
inline uint64_t random_id(Runtime& runtime) {
  std::array<uint8_t, 8> bytes{};
  runtime.fill_random(bytes);
  return std::bit_cast<uint64_t>(bytes) | 1;
}

}  // namespace nmraid
