#pragma once

#include <algorithm>
#include <optional>

#include "base/size.h"

namespace nmraid {

// Room that a sparse member has and does not need: the zeros in its first MiB, behind the partition
// table. Giving room back takes a commit, and on a full member that commit may itself lack room.
// Discarding some of these zeros lets it through. They are written again once there is room. No
// I/O.
class EmergencyRoom {
 public:
  // What to discard for a write of `bytes`. One large write must not use it all up.
  std::optional<ByteRange> draw(uint64_t bytes) {
    // A file system needs some room of its own for new blocks.
    const uint64_t length = round_up(bytes, kStep) + kStep;
    if (busy_ || !usable_ || length > (kWhole.length - drawn_) / 2) return {};
    busy_ = true;
    drawn_ += length;
    return ByteRange{kWhole.offset + drawn_ - length, length};
  }
  void end_draw(bool discarded) {
    busy_ = false;
    usable_ = discarded;
    if (!discarded) drawn_ = 0;
  }

  // What to write next.
  std::optional<ByteRange> refill() {
    if (busy_ || drawn_ == 0) return {};
    busy_ = true;
    return ByteRange{kWhole.offset + drawn_ - kStep, kStep};
  }
  void end_refill(bool written) {
    busy_ = false;
    if (written) drawn_ -= kStep;
  }

  void allow(bool usable) { usable_ = usable; }
  bool busy() const { return busy_; }

 private:
  static constexpr ByteRange kWhole{64 * kKiB, kMiB - 64 * kKiB};
  static constexpr uint64_t kStep = 16 * kKiB;

  uint64_t drawn_ = 0;
  bool usable_ = false;
  bool busy_ = false;
};

}  // namespace nmraid
