#pragma once

#include <algorithm>
#include <vector>

#include "base/range_set.h"
#include "base/size.h"

namespace nmraid {

// The ranges of one drive that lie in no slot any more, and have not been discarded yet. No I/O.
class UnusedRoom {
 public:
  // What does not fit is forgotten, and stays allocated until it is used again.
  void add(ByteRange range) {
    if (supported_ && ranges_.count() < kMostRanges) ranges_.insert(range);
  }
  void reuse(ByteRange range) {
    if (!ranges_.empty()) ranges_.erase(range);
  }
  void forget() { ranges_ = {}; }
  bool empty() const { return ranges_.empty(); }

  // Takes the first ranges out, up to both limits.
  std::vector<ByteRange> take(size_t most_ranges, uint64_t most_bytes) {
    std::vector<ByteRange> taken;
    while (!ranges_.empty() && taken.size() < most_ranges && most_bytes > 0) {
      ByteRange range = ranges_.first_from(0);
      range.length = std::min(range.length, most_bytes);
      most_bytes -= range.length;
      ranges_.erase(range);
      taken.push_back(range);
    }
    return taken;
  }
  // A drive that has refused a discard gets no more.
  void give_up() {
    supported_ = false;
    forget();
  }

 private:
  static constexpr size_t kMostRanges = 8192;

  RangeSet ranges_;
  bool supported_ = true;
};

}  // namespace nmraid
