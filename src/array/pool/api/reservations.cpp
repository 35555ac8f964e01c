#include "array/pool/api/reservations.h"

#include <algorithm>

#include "base/result.h"

namespace nmraid {

void Reservations::set(ByteRange range) {
  require(range.offset % stripe_size_ == 0 && range.length % kBlockSize == 0,
          "a reservation begins at a stripe, and ends at a block");
  lengths_.erase(range.offset);
  if (range.length == 0) return;
  const auto next = lengths_.upper_bound(range.offset);
  require(
      reserved_part(range).length == 0 && (next == lengths_.end() || next->first >= range.end()),
      "reservations do not overlap");
  lengths_[range.offset] = range.length;
}

uint64_t Reservations::bytes() const {
  uint64_t sum = 0;
  for (const auto& [offset, length] : lengths_) sum += length;
  return sum;
}

uint64_t Reservations::slots_after_growth(uint64_t length) const {
  uint64_t sum = divide_up(std::max(length, length_at(0)), stripe_size_);
  for (const auto& [offset, other] : lengths_)
    sum += offset == 0 ? 0 : divide_up(other, stripe_size_);
  return sum;
}

uint64_t Reservations::end_stripe() const {
  if (lengths_.empty()) return 0;
  return divide_up(lengths_.rbegin()->first + lengths_.rbegin()->second, stripe_size_);
}

ByteRange Reservations::range_of(uint64_t stripe, uint32_t first_block, uint32_t blocks) const {
  return reserved_part({stripe * stripe_size_ + first_block * kBlockSize, blocks * kBlockSize});
}

ByteRange Reservations::reserved_part(ByteRange range) const {
  const auto next = lengths_.upper_bound(range.offset);
  const uint64_t end =
      next == lengths_.begin() ? 0 : std::prev(next)->first + std::prev(next)->second;
  return {range.offset, std::min(range.length, end - std::min(end, range.offset))};
}

}  // namespace nmraid
