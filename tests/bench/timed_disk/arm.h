#pragma once

#include <algorithm>
#include <cmath>

#include "timing.h"

namespace nmraid::bench {

struct Access {
  Extent extent;
  bool reading = false;
  Instant asked;
};

// The mechanics of a 7200 rpm disk: when the head can be where. Its time moves only by the
// accesses that it performs, so a thread that wakes late does not make the disk slower.
class Arm {
 public:
  Arm(uint64_t size, Platter platter)
      : size_(static_cast<double>(size)),
        angle_(platter.angle),
        revolution_(kRevolution / platter.speed),
        bytes_per_second_(kBytesPerSecond * platter.speed) {}

  uint64_t position() const { return position_; }
  bool was_reading() const { return was_reading_; }

  // When the transfer would begin, if this access were the next.
  Instant start_of(const Access& access) const {
    const Instant earliest = std::max(free_, access.asked);
    const bool forward = access.extent.offset >= position_;
    const uint64_t distance =
        forward ? access.extent.offset - position_ : position_ - access.extent.offset;
    // After a read, the idle disk goes on reading into its buffer. So the transfer may have ended
    // before it was asked for.
    if (was_reading_ && access.reading && forward && distance <= kReadAheadBytes) {
      return std::max(free_ + passing(distance), access.asked - passing(kReadAheadBytes));
    }
    const bool same_track = forward && passing(distance) < revolution_;
    const Instant on_track = same_track ? earliest : earliest + seek(distance);
    return on_track + rotation(on_track, access.extent.offset);
  }

  // Returns when the transfer ends.
  Instant perform(const Access& access) {
    free_ = start_of(access) + passing(access.extent.length);
    position_ = access.extent.end();
    was_reading_ = access.reading;
    return free_;
  }

 private:
  static constexpr double kBytesPerSecond = 200e6;
  static constexpr Seconds kRevolution{60.0 / 7200};
  static constexpr Seconds kShortestSeek{1e-3};
  static constexpr Seconds kLongestSeek{15e-3};
  static constexpr uint64_t kReadAheadBytes = 2 << 20;
  // In revolutions. Without it, rounding would make the very next sector cost a whole one.
  static constexpr double kTolerance = 1e-4;

  Seconds passing(uint64_t bytes) const {
    return Seconds(static_cast<double>(bytes) / bytes_per_second_);
  }

  // The distance counts as a share of the disk, so a small disk seeks like a large, full one.
  Seconds seek(uint64_t distance) const {
    const double share = static_cast<double>(distance) / size_;
    return kShortestSeek + (kLongestSeek - kShortestSeek) * std::sqrt(share);
  }

  Seconds rotation(Instant from, uint64_t offset) const {
    const double ahead = angle_ + (passing(offset) - from.time_since_epoch()) / revolution_;
    return (ahead - std::floor(ahead + kTolerance)) * revolution_;
  }

  double size_;
  double angle_;
  Seconds revolution_;
  double bytes_per_second_;
  uint64_t position_ = 0;
  bool was_reading_ = false;
  Instant free_;
};

}  // namespace nmraid::bench
