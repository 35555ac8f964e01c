#pragma once

#include <array>
#include <map>
#include <set>
#include <string>
#include <vector>

#include "array/api/status.h"

namespace nmraid {

// Events that need a person, although the array may look well again by the time that one comes.
inline constexpr std::array kAlarmKinds = {EventKind::daemon_crashed, EventKind::damage_found,
                                           EventKind::spare_used,     EventKind::data_lost,
                                           EventKind::snapshot_late,  EventKind::sync_late};

// The latest event of one of those kinds.
struct Alarm {
  uint64_t unix_seconds = 0;
  std::string message;
  uint64_t count = 0;
};

using RaisedAlarms = std::map<EventKind, Alarm>;

// Finds the events that follow from an array's status, and keeps the alarms until they are cleared.
// No I/O.
class Alarms {
 public:
  struct LastRun {
    bool killed = false;
    bool writes_may_be_lost = false;
  };

  // Each gives the events to announce. The first comes first, once.
  std::vector<Event> at_start(const ArrayStatus& array, LastRun last_run);
  std::vector<Event> since_last_look(const ArrayStatus& array);

  // Takes every event, whoever has found it.
  void note(const Event& event, uint64_t unix_seconds);
  const RaisedAlarms& raised() const { return raised_; }
  void clear() { raised_.clear(); }

 private:
  void remember(const ArrayStatus& array);

  RaisedAlarms raised_;
  ScrubRecord last_scrub_;
  std::set<std::string> spare_uuids_;
};

}  // namespace nmraid
