#pragma once

#include <sys/types.h>

#include <optional>
#include <string>
#include <vector>

#include "base/disk_identity.h"
#include "base/result.h"

// What the kernel and udev know of block devices. Calls that take a path block for as long as its
// file system does, and accept any member: of a file or a URI there is nothing to know.

namespace nmraid {

// A block device's folder in sysfs.
class BlockInfo {
 public:
  explicit BlockInfo(dev_t number);
  explicit BlockInfo(std::string folder) : folder_(std::move(folder)) {}
  static std::optional<BlockInfo> at(const std::string& path);

  // A file's text without the blanks around it; empty when there is no such file.
  std::string text(const std::string& name) const;
  uint64_t number(const std::string& name) const;

  bool is_partition() const { return number("partition") != 0; }
  // The disk of a partition; any other device itself.
  BlockInfo disk() const { return is_partition() ? BlockInfo(folder_ + "/..") : *this; }
  // The same, and for one that lies on a single other, as an encrypted one does, the disk of that.
  BlockInfo physical_disk() const;
  // What a device of the device mapper or of md is built on.
  std::vector<BlockInfo> slaves() const;
  // The kernel's name for it, such as sda1.
  std::string name() const;
  const std::string& folder() const { return folder_; }

 private:
  std::string folder_;
};

DiskIdentity identify_disk(const std::string& path);

// Refuses a disk that cannot write a block of 4 KiB in place, and leave its neighbours alone.
// `path` is for the message.
Status check_disk_kind(const BlockInfo& device, const std::string& path);

// Says so if blocks of 4 KiB on the device do not line up with the sectors of its disk.
std::optional<std::string> alignment_warning(const BlockInfo& device, const std::string& path);

// Whether the device may hold a partition table that nothing else acts on.
bool takes_partition_table(const std::string& path);

}  // namespace nmraid
