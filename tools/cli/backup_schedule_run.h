#pragma once

#include <string>
#include <vector>

#include "backup/protocol/schedule.h"
#include "base/result.h"
#include "host/volume_names.h"

// One run of a volume's schedule.

namespace nmraid {

struct ScheduleSteps {
  bool snapshot = true, sync = true;
  // Also what is not due yet.
  bool now = false;
};

struct ScheduleRun {
  // Short names.
  std::string taken;
  std::vector<std::string> sent, pruned;
  // The first. A step that fails does not keep the others from running.
  Status failure;
};

ScheduleRun run_schedule(const WholeName& volume, ScheduleSteps steps);

// Lets this host run the schedule's commands and its sync.
Status approve_schedule(const backup::Schedule& schedule);

}  // namespace nmraid
