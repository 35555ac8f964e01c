#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "array/api/options.h"
#include "os/event_loop.h"

namespace nmraid {

// The type of the one partition that marks a whole disk as a member. It begins at 1 MiB.
inline constexpr const char* kMemberPartitionType = "1ef3a5d6-9c47-4b8e-a0d2-6e6d72616964";
// The table has the member's uuid, and the partition this one.
std::string partition_uuid(std::string member_uuid);

// What libblkid finds on a device. Our own partition table counts as nothing.
struct DiskContents {
  // The first signature, such as "a file system (ext4)"; empty when there is none.
  std::string signature;
  // The first that shows, on a device with our labels, that it has been put to another use since.
  // An empty partition table does not, nor does what lies among the array's own blocks.
  std::string new_use;
  // It has our table, written for sectors of this size.
  std::optional<unsigned> guard_sector_size;
  // In bytes.
  std::vector<uint64_t> partition_starts;
  // Whether all could be read. If not, the rest tells of the part that could.
  Status read;
  // The same for the places where a new use would show. If not, the device may be somebody else's.
  Status margins_read;
};

Task<DiskContents> inspect_contents(EventLoop& loop, Candidate candidate,
                                    Duration limit = std::chrono::seconds(30));

}  // namespace nmraid
