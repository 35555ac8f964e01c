#pragma once

#include <cstdint>
#include <string>

#include "base/result.h"

// Members as the admin names them, and the files that --member-size makes.

namespace nmraid {

bool is_missing_file(const std::string& member);
// As absolute_member(), but "sdb" is the disk /dev/sdb, unless the working directory has such a
// file.
std::string present_member(const std::string& word);
// For a device that is to be overwritten: refuses such a short name, and suggests the full one.
Status check_full_path(const std::string& member);

void warn_if_misaligned(const std::string& member);

// Sparse, and for its owner only.
Status make_member_file(const std::string& path, uint64_t size);
void remove_if_unwritten(const std::string& path);

// Has the kernel read a disk's partition table again, once the disk is closed. udev would, but it
// misses a close that comes while it handles the one before. Does nothing for other members.
void reread_partitions(const std::string& member);

}  // namespace nmraid
