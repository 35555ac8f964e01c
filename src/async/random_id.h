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

inline std::array<uint8_t, 16> random_uuid(Runtime& runtime) {
  std::array<uint8_t, 16> uuid{};
  runtime.fill_random(uuid);
  uuid[6] = static_cast<uint8_t>((uuid[6] & 0x0f) | 0x40);
  uuid[8] = static_cast<uint8_t>((uuid[8] & 0x3f) | 0x80);
  return uuid;
}

}  // namespace nmraid
