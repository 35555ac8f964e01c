#pragma once

#include <functional>
#include <map>
#include <string>
#include <vector>

#include "array/api/status.h"
#include "array/api/volumes.h"
#include "async/volume.h"
#include "backup/protocol/messages.h"
#include "control/alarms.h"
#include "os/event_loop.h"

namespace nmraid {

// In the Prometheus text format.
std::string format_metrics(const ArrayStatus& array, const std::vector<VolumeInfo>& volumes,
                           const SpaceInfo& space, const ClientStats& clients,
                           const RaisedAlarms& alarms,
                           const std::map<std::string, backup::ScheduleState>& schedules = {});

// Answers one HTTP request on `socket`: GET /metrics gets what `metrics` returns.
Task<> serve_metrics(EventLoop& loop, int socket, std::function<std::string()> metrics);

}  // namespace nmraid
