#pragma once

#include <functional>
#include <map>
#include <set>
#include <string>
#include <vector>

#include "array/api/status.h"
#include "async/sync.h"
#include "backup/protocol/messages.h"
#include "backup/service/site.h"

namespace nmraid::backup {

// The daemon's part of schedules: it stores them, says what is due, prunes, and notices what is
// late. Hooks and ssh are left to `nmraid schedule`, so that the daemon never waits for them.
class Scheduler {
 public:
  Scheduler(const Site& site, EventSink on_event);

  // By volume, for those that have a schedule. No I/O.
  std::map<std::string, ScheduleState> states() const;
  ScheduleState state_of(const VolumeInfo& volume) const;

  Task<Status> set(VolumeInfo volume, Schedule schedule);
  // A run that finds no change counts as done.
  Task<Result<bool>> wants_snapshot(VolumeInfo volume, bool now);
  // Returns the names of those that went.
  Task<Result<std::vector<std::string>>> prune(VolumeInfo volume, Prune request);

  // Await it before the scheduler is destroyed.
  Task<> stop();

 private:
  Task<> watch();
  void announce_late(const std::string& volume, const ScheduleState& state);
  Task<> make_room(std::string volume);

  const Site* site_;
  EventSink on_event_;
  Duration started_;
  // By volume id. Storing this would wake the disks.
  std::map<uint32_t, uint64_t> found_unchanged_;
  std::set<std::pair<std::string, EventKind>> announced_;
  bool stopping_ = false;
  Signal wake_;
  TaskGroup watcher_;
};

}  // namespace nmraid::backup
