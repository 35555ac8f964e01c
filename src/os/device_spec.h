#pragma once

#include <cstdint>
#include <string>

#include "base/result.h"
#include "base/size.h"

namespace nmraid {

// What the admin may choose about the volume's block device. Empty and 0 leave it open.
struct DeviceChoice {
  std::string driver;
  uint64_t sector_size = 0;
  // The host gets no partitions of it, and does not act on the LVM or file systems in it.
  bool hide_contents = false;

  // Refuses values that no device can have.
  Status check() const {
    if (!driver.empty() && driver != "nbd" && driver != "ublk") {
      return fail(Errc::invalid, "the driver must be nbd or ublk");
    }
    if (sector_size != 0 && sector_size != 512 && sector_size != kBlockSize) {
      return fail(Errc::invalid, "the sector size must be 512 or 4096");
    }
    return {};
  }

  // With what is open taken from `defaults`.
  DeviceChoice completed_by(const DeviceChoice& defaults) const {
    return {driver.empty() ? defaults.driver : driver,
            sector_size == 0 ? defaults.sector_size : sector_size,
            hide_contents || defaults.hide_contents};
  }

  bool operator==(const DeviceChoice&) const = default;
};

// What the kernel is told about a block device that is made for a volume. Sizes are bytes.
struct DeviceSpec {
  uint64_t size = 0;
  bool read_only = false;
  uint64_t sector_size = kBlockSize;
  // A stripe is a whole number of strips.
  uint64_t strip_size = 0;
  uint64_t stripe_size = 0;
  uint64_t largest_request = 0;
  bool rotational = false;
  bool hide_contents = false;
};

}  // namespace nmraid
