#pragma once

#include <memory>

#include "async/device.h"
#include "devices/local_file.h"
#include "os/event_loop.h"

namespace nmraid {

// The kernel cannot take back a request to a local device, so it matters whether one hangs.
class LocalDevice : public Device {
 public:
  // From now on, overdue() says whether a request that is in flight now still is.
  virtual void mark_requests() = 0;
  virtual bool overdue() const = 0;
};

std::shared_ptr<LocalDevice> make_file_device(EventLoop& loop, LocalFile file);

}  // namespace nmraid
