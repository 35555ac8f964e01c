#pragma once

#include <string>

#include "base/result.h"
#include "os/device_spec.h"
#include "os/fd.h"

// A block device for kernels with no nbd driver: nbdfuse shows the export as a file, and a loop
// device shows that file as a disk. Both calls wait for the NBD server.

namespace nmraid::fuse_loop {

// Returns the node, such as /dev/loop0. The file is named `label`, and shows what the NBD server at
// `socket` offers. `run_dir` lends a mount point, which is gone again on return: the loop device
// alone keeps nbdfuse alive.
Result<std::string> connect(const std::string& label, Fd socket, const std::string& run_dir,
                            const DeviceSpec& spec);

// The device, and nbdfuse with it, go once its last user has closed it.
Status disconnect(const std::string& node);

}  // namespace nmraid::fuse_loop
