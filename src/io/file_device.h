#pragma once

#include <memory>

#include "io/device.h"
#include "io/event_loop.h"
#include "io/local_file.h"

namespace nmraid {

std::shared_ptr<Device> make_file_device(EventLoop& loop, LocalFile file);

}  // namespace nmraid
