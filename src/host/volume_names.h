#pragma once

#include <string>
#include <string_view>

#include "array/api/volumes.h"
#include "base/result.h"

// The names that people type and see: `tank`, `tank/web` and `tank/web@monday`.

namespace nmraid {

struct WholeName {
  std::string array;
  // The volume is `main` where none was written, so `tank@x` is `tank/main@x`.
  VolumeName within{std::string(kMainVolume)};
  // No volume was written. Some commands take that for the array, or for all of its volumes.
  bool bare = false;

  bool is_mark() const { return !within.mark.empty(); }
  // Always with the volume: "tank/main".
  std::string text() const;
};

Result<WholeName> parse_whole_name(std::string_view text);
// What follows "tank/": `web` or `web@monday`. Empty text is `main`.
Result<VolumeName> parse_volume_name(std::string_view text);
// One part of a name. `what` is "volume" or "snapshot", for the message.
Status check_name_part(std::string_view part, std::string_view what);

std::string whole_name(std::string_view array, const VolumeName& name);

}  // namespace nmraid
