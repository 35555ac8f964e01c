#include "control/volume_advice.h"

#include <algorithm>

#include "control/names.h"
#include "control/room_warnings.h"
#include "host/volume_names.h"

namespace nmraid {
namespace {

constexpr size_t kMostVolumesNamed = 10;

std::vector<VolumeName> damaged_beyond_main(const std::vector<VolumeInfo>& volumes) {
  std::vector<VolumeName> names = damaged_names(volumes);
  std::erase(names, VolumeName{std::string(kMainVolume)});
  return names;
}

// "tank/web, tank/db@x and 3 more".
std::string some_names(const std::string& array_name, const std::vector<VolumeName>& names) {
  std::string text;
  for (size_t i = 0; i < std::min(names.size(), kMostVolumesNamed); ++i) {
    text += (i == 0 ? "" : ", ") + whole_name(array_name, names[i]);
  }
  if (names.size() <= kMostVolumesNamed) return text;
  return fmt::format("{} and {} more", text, names.size() - kMostVolumesNamed);
}

void advise_on_losses(std::vector<Advice>& advice, const std::string& array_name,
                      const std::vector<VolumeInfo>& volumes) {
  const std::vector<VolumeName> names = damaged_beyond_main(volumes);
  if (names.empty()) return;
  advice.push_back({fmt::format("Blocks of {} cannot be read. Bring back absent members, and then:",
                                some_names(array_name, names)),
                    "nmraid scrub " + array_name});
  advice.push_back(
      {"If that does not help, overwrite a volume's lost ranges from a backup, and destroy a "
       "damaged snapshot once you have copied what you need. This lists both:",
       fmt::format("nmraid list {} --snapshots", array_name)});
}

void advise_on_room(std::vector<Advice>& advice, const std::string& array_name,
                    const std::vector<VolumeInfo>& volumes) {
  const auto is_short = [](const VolumeInfo& volume) { return room_level(room_taken(volume)) > 0; };
  const auto count = static_cast<uint64_t>(std::ranges::count_if(volumes, is_short));
  if (count == 0) return;
  const std::string others =
      count == 1 ? "" : " Room is also short for " + counted(count - 1, "other volume") + ".";
  advice.push_back(
      {fmt::format(
           "{}.{} A write that lacks room fails. Destroy snapshots or volumes, run fstrim, "
           "or add a disk. To see what takes the room:",
           describe_room_taken(array_name, *std::ranges::max_element(volumes, {}, room_taken)),
           others),
       fmt::format("nmraid list {} --snapshots", array_name)});
}

}  // namespace

std::vector<VolumeName> damaged_names(const std::vector<VolumeInfo>& volumes) {
  std::vector<VolumeName> names;
  for (const VolumeInfo& volume : volumes) {
    if (!volume.lost.empty()) names.push_back({volume.name});
    for (const std::string& mark : volume.damaged_snapshots) names.push_back({volume.name, mark});
  }
  return names;
}

std::optional<Event> loss_beyond_main(const std::string& array_name,
                                      const std::vector<VolumeInfo>& volumes) {
  std::vector<VolumeName> names = damaged_beyond_main(volumes);
  std::erase_if(names, [](const VolumeName& name) { return !name.mark.empty(); });
  if (names.empty()) return {};
  Event event{EventKind::data_lost,
              fmt::format("blocks of {} cannot be recovered", some_names(array_name, names))};
  event.volume = names.front().volume;
  return event;
}

std::vector<Advice> advise_on_volumes(const std::string& array_name,
                                      const std::vector<VolumeInfo>& volumes) {
  std::vector<Advice> advice;
  advise_on_losses(advice, array_name, volumes);
  advise_on_room(advice, array_name, volumes);
  return advice;
}

}  // namespace nmraid
