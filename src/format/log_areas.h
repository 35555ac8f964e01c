#pragma once

#include <cstdint>
#include <vector>

#include "format/geometry.h"
#include "format/stripe_layout.h"

namespace nmraid {

// How format 2 shares out the blocks that format 1 gives to its header areas and its log.
struct LogDivision {
  uint32_t header_blocks = 0;
  uint32_t redo_blocks = 0;

  // About half is left for the intent log. Stripes of all these shapes can be patched.
  static LogDivision choose(const Geometry& geometry, const std::vector<Shape>& shapes);
  bool plausible(const Geometry& geometry) const;
};

// Where the logs lie on a member: two header areas, the redo log, and the two halves of the intent
// log. In format 1 the halves are empty.
struct LogAreas {
  // With no division, those of format 1.
  LogAreas(const Geometry& geometry, const LogDivision* division);

  uint64_t header_start(unsigned copy) const { return start + uint64_t{copy} * header_blocks; }
  uint64_t redo_start() const { return header_start(2); }
  uint64_t intent_start(unsigned half) const {
    return redo_start() + redo_blocks + uint64_t{half} * intent_blocks;
  }
  // Whether any patch of such a stripe fits an empty log.
  bool take(const StripeLayout& layout) const;
  // Whether the patches fit that a change to an index needs at the least.
  bool take_index(const StripeLayout& layout) const;

  uint64_t start;
  uint32_t header_blocks;
  uint32_t redo_blocks;
  uint32_t intent_blocks;
};

}  // namespace nmraid
