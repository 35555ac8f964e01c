#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "base/result.h"

namespace nmraid {

inline constexpr uint64_t kKiB = 1024;
inline constexpr uint64_t kMiB = 1024 * kKiB;
inline constexpr uint64_t kGiB = 1024 * kMiB;

// The unit of checksums, of atomic writes and of member I/O.
inline constexpr uint64_t kBlockSize = 4096;

struct ByteRange {
  uint64_t offset = 0;
  uint64_t length = 0;

  uint64_t end() const { return offset + length; }
  bool operator==(const ByteRange&) const = default;
};

constexpr uint64_t divide_up(uint64_t value, uint64_t unit) {
  return value / unit + (value % unit != 0 ? 1 : 0);
}

constexpr uint64_t round_up(uint64_t value, uint64_t unit) {
  return divide_up(value, unit) * unit;
}

// By how much `value` exceeds `limit`, or 0.
constexpr uint64_t beyond(uint64_t value, uint64_t limit) {
  return value > limit ? value - limit : 0;
}

// Bytes, or a number with a binary suffix in either case: 512M, 1.5T, 10GiB.
Result<uint64_t> parse_size(std::string_view text);

// For people: "1.50 GiB".
std::string format_size(uint64_t bytes);

}  // namespace nmraid
