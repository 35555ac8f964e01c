#include "control/room_warnings.h"

#include <algorithm>

#include "control/names.h"

namespace nmraid {
namespace {

// A volume that hovers at a level is not announced again until it has been this far below it.
constexpr double kRoomHysteresis = 0.02;

}  // namespace

bool may_run_out_of_room(const VolumeInfo& volume) {
  return volume.size > 0 && (volume.settings.thin || volume.snapshot_count > 0);
}

double room_taken(const VolumeInfo& volume) {
  if (!may_run_out_of_room(volume)) return 0;
  if (volume.available == 0) return 1;
  const auto taken = static_cast<double>(volume.used + volume.kept);
  return taken / (taken + static_cast<double>(volume.available));
}

unsigned room_level(double taken) {
  for (const unsigned level : {95U, 90U, 80U}) {
    if (taken >= level / 100.0) return level;
  }
  return 0;
}

std::string describe_room_taken(const std::string& array_name, const VolumeInfo& volume) {
  return fmt::format("{}/{} has taken {}% of the room that it could use, and {} is left",
                     array_name, volume.name, static_cast<unsigned>(100 * room_taken(volume)),
                     format_size(volume.available));
}

std::vector<Event> RoomWarnings::since_last_look(const std::string& array_name,
                                                 const std::vector<VolumeInfo>& volumes) {
  std::map<uint32_t, unsigned> levels;
  std::vector<const VolumeInfo*> risen;
  for (const VolumeInfo& volume : volumes) {
    const double taken = room_taken(volume);
    const unsigned told = levels_.contains(volume.id) ? levels_.at(volume.id) : 0;
    if (room_level(taken) > told) risen.push_back(&volume);
    const unsigned level = std::clamp(told, room_level(taken), room_level(taken + kRoomHysteresis));
    if (level > 0) levels[volume.id] = level;
  }
  const bool regained = levels.empty() && !levels_.empty();
  levels_ = std::move(levels);
  if (regained) return {{EventKind::room_regained, "no volume is short of room any more"}};
  if (risen.empty()) return {};
  const VolumeInfo& fullest =
      *std::ranges::max(risen, {}, [](const VolumeInfo* volume) { return room_taken(*volume); });
  Event event{EventKind::room_low, describe_room_taken(array_name, fullest)};
  if (risen.size() > 1) {
    event.message += "; room is also short for " + counted(risen.size() - 1, "other volume");
  }
  event.volume = fullest.name;
  return {event};
}

}  // namespace nmraid
