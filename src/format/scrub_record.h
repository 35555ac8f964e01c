#pragma once

#include <cstdint>

namespace nmraid {

// What a scrub has found.
struct ScrubRecord {
  // Bytes of the volume.
  uint64_t checked = 0;
  // Data, parity and metadata. In a dry run, nothing is repaired.
  uint64_t damaged_blocks = 0;
  uint64_t repaired_blocks = 0;
  // When it ended; 0 if it has not.
  uint64_t unix_seconds = 0;

  bool operator==(const ScrubRecord&) const = default;
};

}  // namespace nmraid
