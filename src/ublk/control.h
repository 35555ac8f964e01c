#pragma once

#include <cstdint>
#include <string>

#include "base/result.h"
#include "os/device_spec.h"

// The life of a device of the kernel's ublk driver, named by its node such as /dev/ublkb0.
//
//   to make one:       add(), serve its queue, start()
//   to take one over:  begin_recovery(), serve its queue, end_recovery()
//
// While no queue is served, requests wait with no time limit, and those left unanswered come again.
// Every call may wait for the device's I/O, so none may run on the thread that serves it.

namespace nmraid::ublk {

// Loads the driver if it can. Returns the node, which exists only after start().
Result<std::string> add(const DeviceSpec& spec);
Status start(const std::string& node);

// Only for a device that has started. `unsupported` before Linux 6.16.
Status resize(const std::string& node, uint64_t size);

// Waits until the kernel has noticed that the last server is gone. A take-over that was cut short
// can be begun again.
Status begin_recovery(const std::string& node);
Status end_recovery(const std::string& node);

// Fails every request from now on. The number is free again once the last user has closed it.
Status remove(const std::string& node);

// The character device through which `node` is served.
std::string queue_path(const std::string& node);

}  // namespace nmraid::ublk
