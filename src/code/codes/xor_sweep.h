#pragma once

#include <array>
#include <cstddef>
#include <span>

#include "code/algebra/ranges.h"
#include "nmraid/code.h"

namespace nmraid {

// Computes two or three whole strips of the xor code, and reads each element only once. An
// XorSchedule reads it once for each parity, and from the second-level cache, because blocks that
// lie 4 KiB apart share a few sets of the first. A sweep needs AVX-512 and a prime of 5 or 7.
class XorSweep {
 public:
  struct Strips {
    unsigned data = 0;
    // A bit for each data strip that is read.
    unsigned sources = 0;
    std::array<unsigned, kMaxXorParity> targets{};
  };

  // One that does nothing.
  XorSweep() = default;
  // The k targets ascend. They are either the first k parity strips, or data strips that are to
  // come from the other data and those parities.
  XorSweep(unsigned data, unsigned prime, std::span<const unsigned> targets);

  // Returns how many bytes at the start of each element it has done, which may be none.
  size_t run(Row row, size_t length) const { return kernel_ ? kernel_(strips_, row, length) : 0; }

 private:
  Strips strips_;
  size_t (*kernel_)(Strips, Row, size_t length) = nullptr;
};

}  // namespace nmraid
