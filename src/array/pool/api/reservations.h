#pragma once

#include <map>

#include "base/size.h"

namespace nmraid {

// A pool address counts bytes through the stripes, in the order of their numbers. These are the
// ranges of addresses for which the pool keeps room, and it stores nothing outside them. No I/O.
//
// The manifest records the range that begins at 0. Any other lasts only for its session.
//
// Invariant: each range begins at a stripe, and no two share one.
class Reservations {
 public:
  explicit Reservations(uint64_t stripe_size) : stripe_size_(stripe_size) {}

  // Makes, changes or, with a length of 0, ends the one that begins at this offset.
  void set(ByteRange range);
  uint64_t length_at(uint64_t offset) const {
    const auto found = lengths_.find(offset);
    return found == lengths_.end() ? 0 : found->second;
  }

  // Of all together.
  uint64_t bytes() const;
  uint64_t slots() const { return slots_after_growth(0); }
  // The same if the one at 0 were at least this long.
  uint64_t slots_after_growth(uint64_t length) const;
  // Behind the last stripe.
  uint64_t end_stripe() const;

  // Data blocks of a stripe as addresses, as far as they are reserved.
  ByteRange range_of(uint64_t stripe, uint32_t first_block, uint32_t blocks) const;
  ByteRange range_of(uint64_t stripe) const {
    return reserved_part({stripe * stripe_size_, stripe_size_});
  }
  uint32_t usable_blocks(uint64_t stripe) const {
    return static_cast<uint32_t>(range_of(stripe).length / kBlockSize);
  }
  bool has_block(uint64_t block) const {
    return block < UINT64_MAX / kBlockSize &&
           reserved_part({block * kBlockSize, kBlockSize}).length > 0;
  }

 private:
  ByteRange reserved_part(ByteRange range) const;

  uint64_t stripe_size_;
  std::map<uint64_t, uint64_t> lengths_;
};

}  // namespace nmraid
