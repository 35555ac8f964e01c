#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <vector>

#include "base/size.h"

namespace nmraid {

// A pool address counts bytes through the stripes, in the order of their numbers. These are the
// ranges of addresses that are in use, and the room that they need. The pool stores nothing outside
// them. No I/O.
//
// The manifest records the length of the range that begins at 0. Until the array has a catalog,
// that is the only one, and all of it needs room. From then on the pool's user says which ranges
// there are and how much room they need, in each session anew. Before it has, every address counts.
//
// Invariant: each range begins at a stripe, and no two share one.
class Reservations {
 public:
  explicit Reservations(uint64_t stripe_size) : stripe_size_(stripe_size) {}

  uint64_t first_length() const { return first_length_; }
  void set_first_length(uint64_t length);

  void set_ranges(const std::vector<ByteRange>& ranges);
  void set_room(uint64_t slots) { room_ = slots; }
  // The ring counts as one more range, which needs no room. Empty while it is closed.
  void set_backlog(ByteRange ring) { backlog_ = ring; }

  // The room that is needed.
  uint64_t bytes() const { return room_ ? *room_ * stripe_size_ : first_length_; }
  uint64_t slots() const { return divide_up(bytes(), stripe_size_); }
  // The same if the range at 0 were at least this long.
  uint64_t slots_after_growth(uint64_t length) const;
  // How many stripes the ranges have without the ring, and the number behind the last with it.
  uint64_t stripes() const { return stripes_; }
  uint64_t end_stripe() const;

  // Data blocks of a stripe as addresses, as far as they are in use.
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
  // All other addresses.
  std::vector<ByteRange> gaps() const;

 private:
  void replace(const std::vector<ByteRange>& ranges);
  ByteRange reserved_part(ByteRange range) const;

  uint64_t stripe_size_;
  uint64_t first_length_ = 0;
  bool set_by_user_ = false;
  std::optional<uint64_t> room_;
  uint64_t stripes_ = 0;
  ByteRange backlog_;
  std::map<uint64_t, uint64_t> lengths_;
};

}  // namespace nmraid
