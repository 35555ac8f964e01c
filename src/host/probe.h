#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "base/result.h"
#include "base/size.h"

// What libblkid finds in an open file or disk. These calls block.

namespace nmraid {

struct Superblock {
  // Such as "ext4".
  std::string type;
  bool mountable = false;
  // Where its magic number lies in the file.
  uint64_t magic = 0;

  // "a file system (ext4)", or "data (swap)".
  std::string description() const;
};

struct Partition {
  ByteRange range;
  std::string type, uuid;
};

struct PartitionTable {
  // Such as "gpt" or "dos".
  std::string type, uuid;
  unsigned sector_size = 0;
  std::vector<Partition> partitions;
};

// Both append what they find before they fail.
Status find_superblocks(int file, ByteRange range, std::vector<Superblock>& found);
// A table counts in sectors, and may have been written for another size than the disk has now, or
// than its server tells. So this gives one table for each size for which there seems to be one.
Status find_partition_tables(int file, uint64_t size, std::vector<PartitionTable>& found);

}  // namespace nmraid
