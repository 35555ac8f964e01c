#include "daemon/volume_json.h"

#include <nlohmann/json.hpp>

#include "backup/service/notes.h"
#include "base/text.h"
#include "control/room_warnings.h"
#include "control/status_json.h"
#include "host/volume_names.h"

namespace nmraid {
namespace {

void put_use(Json& object, const VolumeUse& use) {
  object["uri"] = text_or_null(use.uri);
  object["device"] = text_or_null(use.device);
  object["clients"] = clients_json(use.clients);
}

}  // namespace

Json volume_entry(const std::string& array_name, const VolumeInfo& volume,
                  const VolumeUsers& users) {
  const VolumeName name{volume.name};
  const VolumeSettings& settings = volume.settings;
  Json object = {{"name", whole_name(array_name, name)}};
  object["id"] = volume.id;
  object["size"] = volume.size;
  object["used"] = volume.used;
  object["kept"] = volume.kept;
  object["available"] = volume.available;
  object["room_warning"] = room_level(room_taken(volume));
  object["thin"] = settings.thin;
  object["read_only"] = settings.read_only;
  object["shared"] = settings.shared;
  object["sector_size"] = settings.sector_size != 0 ? Json(settings.sector_size) : Json();
  object["group"] = text_or_null(settings.group);
  object["hide_contents"] = settings.notes.contains(backup::kHideContentsKey);
  object["receiving"] = backup::is_being_received(volume);
  const auto sent = settings.notes.find(backup::kSentKey);
  const auto sent_at =
      sent != settings.notes.end() ? parse_number<uint64_t>(sent->second) : std::nullopt;
  object["last_sent"] = sent_at ? Json(*sent_at) : Json();
  object["origin"] = volume.origin ? Json(whole_name(array_name, *volume.origin)) : Json();
  put_use(object, users.use_of(name));
  object["snapshot_count"] = volume.snapshot_count;
  object["lost"] = ranges_json(volume.lost);
  object["traffic"] = volume_traffic_json(volume.traffic);
  return object;
}

Json snapshot_entries(const std::string& array_name, const VolumeInfo& volume,
                      const VolumeUsers& users) {
  Json list = Json::array();
  for (const MarkInfo& mark : volume.marks) {
    const VolumeName name{volume.name, mark.name};
    Json object = {{"name", whole_name(array_name, name)}};
    object["uuid"] = to_string(mark.uuid);
    object["time"] = mark.unix_seconds;
    object["size"] = mark.size;
    object["held"] = mark.held;
    object["bookmark"] = mark.bookmark;
    object["damaged"] = mark.damaged;
    put_use(object, mark.bookmark ? VolumeUse() : users.use_of(name));
    list.push_back(std::move(object));
  }
  return list;
}

}  // namespace nmraid
