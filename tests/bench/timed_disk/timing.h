#pragma once

#include <chrono>
#include <cstdint>
#include <memory>

namespace nmraid::bench {

// On the monotonic clock, as Python's time.monotonic() is.
using Seconds = std::chrono::duration<double>;
using Instant = std::chrono::time_point<std::chrono::steady_clock, Seconds>;

inline Instant now() {
  return std::chrono::steady_clock::now();
}

struct Extent {
  uint64_t offset = 0;
  uint64_t length = 0;

  uint64_t end() const { return offset + length; }
};

// How long a disk takes. Each call blocks until the disk would answer, and holds no data.
// Many threads call at once, one for each request in flight.
class Timing {
 public:
  virtual ~Timing() = default;

  virtual void read(Extent extent) = 0;
  virtual void write(Extent extent, bool fua) = 0;
  virtual void flush() = 0;
};

struct Platter {
  // From 0 to 1: how far it has turned at time 0.
  double angle = 0;
  // As a share of 7200 rpm. Disks that kept their angles to each other could be lucky for good.
  double speed = 1;
};

std::unique_ptr<Timing> make_hard_disk(uint64_t size, Platter platter);
std::unique_ptr<Timing> make_ssd();

}  // namespace nmraid::bench
