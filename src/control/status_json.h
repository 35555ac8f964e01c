#pragma once

#include <string>
#include <vector>

#include "array/api/capacity.h"
#include "array/api/status.h"
#include "array/api/volumes.h"
#include "control/advice.h"
#include "control/alarms.h"
#include "host/json.h"
#include "os/peer.h"

// The JSON forms of what an array reports.

namespace nmraid {

// What `status` says that only the daemon knows.
struct ServiceStatus {
  int pid = 0;
  std::string uri;
  // The export's TCP address, the metrics' address and the attached device. Empty: there is none.
  std::string listen, metrics, device;
  std::vector<ConnectedClient> clients;
  // It comes after the advice about the array.
  std::vector<Advice> advice;
};

Json status_json(const ArrayStatus& array, const ServiceStatus& service);
// Adds `space`, `volume_count` and `damaged` to a status or a reply, and extends its `advice`.
void put_volume_state(Json& object, const std::string& array_name,
                      const std::vector<VolumeInfo>& volumes, const SpaceInfo& space);
Json space_json(const SpaceInfo& space);
Json volume_traffic_json(const VolumeTraffic& volume);
Json text_or_null(const std::string& text);
// Sets `max_size`, `at_growth_limit` and `better_layout`.
void put_capacity(Json& object, const CapacityReport& capacity);
Json alarms_json(const RaisedAlarms& alarms);
Json layout_json(const std::optional<Layout>& layout);
Json shape_json(const Shape& shape);
// Which members `spare` is large enough for, and which not.
void put_spare_coverage(Json& object, const MemberStatus& spare);
// The inverse of shape_json().
Shape shape_in(const Json& code);
// Adds `model`, `serial` and `by_id`, each null when it is unknown.
void put_disk(Json& object, const DiskIdentity& disk);
DiskIdentity disk_in(const Json& object);
Json clients_json(const std::vector<ConnectedClient>& clients);
// The peer of an entry in that list.
Peer peer_in(const Json& client);
Json ranges_json(const std::vector<ByteRange>& ranges);
std::string event_line(const Event& event, const std::string& array_name, uint64_t unix_seconds);

}  // namespace nmraid
