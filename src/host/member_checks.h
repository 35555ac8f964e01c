#pragma once

#include <functional>
#include <set>
#include <string>
#include <vector>

#include "array/api/options.h"
#include "host/disk_contents.h"
#include "os/event_loop.h"

// What stands between a mistyped path and somebody's data.

namespace nmraid {

// Runs `check` off the loop, since the file system under `path` may hang. It must own all it uses.
Task<Status> check_path(EventLoop& loop, std::string path, std::function<Status()> check);

// Opens a device that is to become a member. Also refuses a file that others use without the lock
// that the opener heeds: one behind a loop device, or a virtual machine's image.
Task<Result<Candidate>> open_unused(EventLoop& loop, DeviceOpener& opener, std::string path);

// Refuses a kind of disk on which the array could not keep its promises, and logs a warning of a
// misaligned partition.
Task<Status> check_fit_for_new_member(EventLoop& loop, std::string path);

// Refuses a device that holds a file system, a partition table or the like.
Status check_no_signature(const std::string& path, const DiskContents& contents);

// Erases the signatures that are left in the margins of a member, so that nothing mounts or
// assembles what used to be there.
Task<> erase_signatures(EventLoop& loop, Candidate member, uint32_t format);

// Closes, with a warning, each former member that has been put to another use, and gives the rest.
// Warns of unsuitable kinds of disk too. Those that are closed for being slow are added to
// `silent`.
Task<std::vector<Candidate>> leave_out_reused(EventLoop& loop, std::vector<Candidate> candidates,
                                              Duration limit,
                                              std::vector<std::string>* silent = nullptr);

// For an engine, which opens the paths of absent members by itself: it never gets a reused disk.
class ReuseGuard final : public DeviceOpener {
 public:
  ReuseGuard(EventLoop& loop, DeviceOpener& opener, Duration limit)
      : loop_(&loop), opener_(&opener), limit_(limit) {}

  Task<Result<std::shared_ptr<Device>>> open(std::string path) override;

 private:
  EventLoop* loop_;
  DeviceOpener* opener_;
  Duration limit_;
  std::set<std::string> reported_;
};

}  // namespace nmraid
