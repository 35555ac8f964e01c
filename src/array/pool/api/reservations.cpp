#include "array/pool/api/reservations.h"

#include <algorithm>
#include <utility>

#include "base/range_set.h"
#include "base/result.h"

namespace nmraid {

void Reservations::set_first_length(uint64_t length) {
  first_length_ = length;
  if (!set_by_user_) replace({{0, length}});
}

void Reservations::set_ranges(const std::vector<ByteRange>& ranges) {
  set_by_user_ = true;
  replace(ranges);
}

void Reservations::replace(const std::vector<ByteRange>& ranges) {
  const ByteRange ring = std::exchange(backlog_, {});
  lengths_.clear();
  stripes_ = 0;
  for (const ByteRange range : ranges) {
    require(range.offset % stripe_size_ == 0 && range.length % kBlockSize == 0,
            "a reservation begins at a stripe, and ends at a block");
    if (range.length == 0) continue;
    const auto next = lengths_.upper_bound(range.offset);
    require(
        reserved_part(range).length == 0 && (next == lengths_.end() || next->first >= range.end()),
        "reservations do not overlap");
    lengths_[range.offset] = range.length;
    stripes_ += divide_up(range.length, stripe_size_);
  }
  backlog_ = ring;
}

uint64_t Reservations::slots_after_growth(uint64_t length) const {
  return slots() + divide_up(std::max(length, first_length_), stripe_size_) -
         divide_up(first_length_, stripe_size_);
}

std::vector<ByteRange> Reservations::gaps() const {
  RangeSet gaps;
  gaps.insert({0, UINT64_MAX});
  for (const auto& [offset, length] : lengths_) gaps.erase({offset, length});
  if (backlog_.length > 0) gaps.erase(backlog_);
  return gaps.ranges();
}

uint64_t Reservations::end_stripe() const {
  const uint64_t end = lengths_.empty() ? 0 : lengths_.rbegin()->first + lengths_.rbegin()->second;
  return divide_up(std::max(end, backlog_.end()), stripe_size_);
}

ByteRange Reservations::range_of(uint64_t stripe, uint32_t first_block, uint32_t blocks) const {
  return reserved_part({stripe * stripe_size_ + first_block * kBlockSize, blocks * kBlockSize});
}

ByteRange Reservations::reserved_part(ByteRange range) const {
  if (range.offset >= backlog_.offset && range.offset < backlog_.end())
    return {range.offset, std::min(range.length, backlog_.end() - range.offset)};
  const auto next = lengths_.upper_bound(range.offset);
  const uint64_t end =
      next == lengths_.begin() ? 0 : std::prev(next)->first + std::prev(next)->second;
  return {range.offset, std::min(range.length, beyond(end, range.offset))};
}

}  // namespace nmraid
