#pragma once

#include <memory>
#include <string>

#include "io/closing_devices.h"
#include "io/device.h"
#include "io/event_loop.h"
#include "io/nbd_link.h"

namespace nmraid {

// Once the connection drops, every request fails with ENOTCONN. `uri` is for the log.
std::shared_ptr<Device> make_nbd_device(EventLoop& loop, NbdLink link, std::string uri,
                                        std::shared_ptr<ClosingDevices> closing);

}  // namespace nmraid
