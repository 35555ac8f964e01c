#pragma once

#include <cstdint>
#include <map>
#include <string>
#include <vector>

#include "array/api/status.h"
#include "array/api/volumes.h"

// Warnings that a volume's writes may soon lack room. No I/O.

namespace nmraid {

// A reserved volume with no snapshot can always be written to its end.
bool may_run_out_of_room(const VolumeInfo& volume);
// The share that it has taken of the room that it could use, from 0 to 1. It is 0 for a volume that
// cannot run out.
double room_taken(const VolumeInfo& volume);
// The highest of 80, 90 and 95 percent that a share has reached, or 0.
unsigned room_level(double taken);
// "tank/web has taken 92% of the room that it could use, and 1.00 GiB is left".
std::string describe_room_taken(const std::string& array_name, const VolumeInfo& volume);

// Tells once of each level that a volume reaches.
class RoomWarnings {
 public:
  // Many volumes run short together, so one event speaks for all of them.
  std::vector<Event> since_last_look(const std::string& array_name,
                                     const std::vector<VolumeInfo>& volumes);

 private:
  // By volume id, for those above 0.
  std::map<uint32_t, unsigned> levels_;
};

}  // namespace nmraid
