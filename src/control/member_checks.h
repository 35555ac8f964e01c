#pragma once

#include <string>

#include "array/options.h"
#include "io/event_loop.h"

// What stands between a mistyped path and somebody's data.

namespace nmraid {

// Opens a device that is to become a member. Also refuses a file that others use without the lock
// that the opener heeds: one behind a loop device, or a virtual machine's image.
Task<Result<Candidate>> open_unused(DeviceOpener& opener, std::string path);

// Refuses a device on which libblkid finds a file system, a partition table or the like.
Task<Status> check_no_signature(EventLoop& loop, Candidate candidate);

// Erases the signatures that are left at the ends of a new member, so that nothing mounts or
// assembles what used to be there.
Task<> erase_signatures(EventLoop& loop, Candidate candidate);

}  // namespace nmraid
