#pragma once

#include <cstdint>
#include <optional>

namespace nmraid {

// Deals the last room of a crowded backlog out to the writers, in step with its sweeps. If they
// took it at once, they would then get room only where a sweep meets cached blocks, and on a large
// volume that is seldom. No I/O.
//
// `taken` counts the scattered blocks that are in the cache, and all that were ever spilled.
class WriteRation {
 public:
  bool holds() const { return ceiling_.has_value(); }
  bool allows(uint64_t taken) const { return !ceiling_ || static_cast<double>(taken) < *ceiling_; }

  void begin(uint64_t ceiling) {
    ceiling_ = static_cast<double>(ceiling);
    earned_ = 0;
  }
  void lift() { ceiling_.reset(); }
  // A batch has made room for so many blocks. They are paid out in parts, since the next batch may
  // take longer than a write should wait.
  void earn(double blocks) { earned_ += blocks; }
  void pay_out() {
    earned_ /= 2;
    if (ceiling_) *ceiling_ += earned_;
  }

 private:
  std::optional<double> ceiling_;
  double earned_ = 0;
};

}  // namespace nmraid
