#pragma once

#include <cstdint>

namespace nmraid {

// The upper half of a write's ticket. Each snapshot, bookmark and rollback begins a new era, and
// comes after the writes of all earlier ones.
using Era = uint64_t;

// Later than every era.
inline constexpr Era kPresent = UINT64_MAX;
inline constexpr Era kLastEra = (Era{1} << 31) - 1;

constexpr Era era_of(uint64_t ticket) {
  return ticket >> 32;
}
constexpr uint64_t start_of(Era era) {
  return era << 32;
}

// The eras from `from` on that lie before `before`.
struct Eras {
  Era from = 0;
  Era before = kPresent;

  bool has(Era era) const { return era >= from && era < before; }
};

}  // namespace nmraid
