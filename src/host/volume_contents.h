#pragma once

#include <cstdint>
#include <optional>
#include <string>

#include "async/volume.h"
#include "os/event_loop.h"

namespace nmraid {

// How far something on the volume says that it reaches, be that end written or not.
struct Occupant {
  // Such as "a file system (ext4)".
  std::string what;
  uint64_t end = 0;
};

// Of the partitions, and of an ext2, ext3, ext4 or XFS on the whole volume, the one that reaches
// furthest. Nothing for other contents. Fails if the volume's start cannot be read.
Task<Result<std::optional<Occupant>>> furthest_occupant(EventLoop& loop, Volume& volume);

}  // namespace nmraid
