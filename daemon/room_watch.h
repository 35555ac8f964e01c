#pragma once

#include <string>
#include <utility>

#include "array/api/engine.h"
#include "async/sync.h"
#include "control/room_warnings.h"

namespace nmraid {

// Raises the events about volumes that run short of room. Writes give no sign, so it looks at
// intervals, but only while some volume could run out. It lives until the process ends.
class RoomWatch {
 public:
  RoomWatch(Runtime& runtime, Engine& engine, std::string array_name, EventSink on_event)
      : runtime_(&runtime),
        engine_(&engine),
        array_name_(std::move(array_name)),
        on_event_(std::move(on_event)),
        watcher_(runtime) {}

  // Call it when volumes or snapshots may have come or gone.
  void look();
  // From now on it leaves the engine alone.
  void stop() { stopped_ = true; }

 private:
  Task<> watch();

  Runtime* runtime_;
  Engine* engine_;
  std::string array_name_;
  EventSink on_event_;
  RoomWarnings warnings_;
  SpaceInfo seen_;
  bool needed_ = false;
  bool stopped_ = false;
  TaskGroup watcher_;
};

}  // namespace nmraid
