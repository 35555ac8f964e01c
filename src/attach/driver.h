#pragma once

#include <memory>
#include <string>

#include "attach/attachment.h"
#include "os/device_spec.h"

namespace nmraid {

// Keeps one block device served, in the way of one kernel driver. Calls do not overlap: first
// create() or adopt(), and whatever comes of that, let_go() last.
class Driver {
 public:
  virtual ~Driver() = default;

  // Returns the node, such as /dev/nbd0.
  virtual Task<Result<std::string>> create(DeviceSpec spec) = 0;
  // Takes over a device whose requests wait for a daemon.
  virtual Task<Status> adopt(std::string node) = 0;
  // `unsupported` when the device cannot follow.
  virtual Task<Status> resize(uint64_t size) = 0;
  // Ends this daemon's part. A device that is still there stays.
  virtual Task<> let_go() = 0;
};

// What a driver works with. All of it outlives the driver.
struct DriverContext {
  EventLoop* loop;
  Volume* volume;
  const AttachOptions* options;
  // nmraid:DEVICE:UUID, by which the device is found again.
  std::string label;
};

std::unique_ptr<Driver> make_nbd_driver(DriverContext context);
std::unique_ptr<Driver> make_ublk_driver(DriverContext context);
// nbdfuse and a loop device, where the kernel has no nbd driver.
std::unique_ptr<Driver> make_fuse_driver(DriverContext context);

}  // namespace nmraid
