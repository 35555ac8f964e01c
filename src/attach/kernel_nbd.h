#pragma once

#include <chrono>
#include <cstdint>
#include <string>
#include <vector>

#include "base/result.h"
#include "os/device_spec.h"

// The kernel's nbd driver, over generic netlink. Every call may wait for the device's I/O, so none
// may run on the thread that serves it. The kernel takes its own references to `sockets`.

namespace nmraid::kernel_nbd {

// The kernel keeps the number that a device was made with, so a daemon that takes a device over
// must use the same.
inline constexpr unsigned kConnections = 4;

// The kernel resends a request that a dead daemon swallowed only when this runs out, so it bounds
// the pause after a restart. A request that is merely this slow costs its socket, and is resent.
inline constexpr std::chrono::seconds kRequestTimeout{10};

// How long requests wait for the next daemon before they fail.
inline constexpr std::chrono::seconds kLongestWait{300};

// Loads the driver if it can.
bool available();

// Returns the node, such as /dev/nbd0. `label` shows in /sys/block/nbd0/backend.
Result<std::string> connect(const std::string& label, const DeviceSpec& spec,
                            const std::vector<int>& sockets);

// Replaces dead sockets. The kernel closes any for which it has no dead one.
Status reconnect(const std::string& node, const std::string& label,
                 const std::vector<int>& sockets);

// For requests that are made from now on. An older one keeps its timeout, even when it is resent.
Status set_timeout(const std::string& node, const std::string& label, std::chrono::seconds timeout);

// Waits for every request, and reconnect() waits for this.
Status resize(const std::string& node, const std::string& label, uint64_t size);

// Fails every request from now on. The device goes once its last user has closed it.
Status disconnect(const std::string& node);

}  // namespace nmraid::kernel_nbd
