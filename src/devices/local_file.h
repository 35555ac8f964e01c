#pragma once

#include <cstdint>
#include <string>

#include "base/disk_identity.h"
#include "base/result.h"
#include "os/fd.h"

namespace nmraid {

// An open regular file or block device.
struct LocalFile {
  // Now, or `otherwise` when the kernel does not say.
  uint64_t size(uint64_t otherwise) const;
  // Blocks. Returns 0 or an errno.
  int discard(uint64_t offset, uint64_t length) const;

  Fd fd;
  uint32_t sector_size = 512;
  bool read_only = false;
  bool block_device = false;
  // A file, or a device's node in /dev. Elsewhere a node may be removed while its device stays.
  bool lives_by_its_name = false;
  // On tmpfs or ramfs: nothing to wait for, and nothing to flush.
  bool in_memory = false;
  // On a network or FUSE file system, where even unlocking and closing can hang.
  bool has_server = false;
  // These are looked up only for an exclusive opening. The last two are as in Device.
  DiskIdentity identity;
  bool rotational = false;
  std::string whole_disk;
};

// Blocks. Uses O_DIRECT where the file allows it.
Result<LocalFile> open_local_file(const std::string& path, bool read_only, bool exclusive);

}  // namespace nmraid
