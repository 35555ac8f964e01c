#pragma once

#include "array/api/engine.h"
#include "async/sync.h"
#include "os/event_loop.h"

namespace nmraid {

// Keeps the guard table on every whole disk of a writable array, from format 2 on: on new members,
// after an upgrade, on disks that have grown, and where the table was damaged.
class GuardTableKeeper {
 public:
  GuardTableKeeper(EventLoop& loop, Engine& engine)
      : loop_(&loop), engine_(&engine), worker_(loop) {}

  // Looks at all members again, in the background.
  void update();
  Task<> settle() { return worker_.join(); }

 private:
  Task<> work();
  Task<> guard(std::string array_name, MemberStatus member);

  EventLoop* loop_;
  Engine* engine_;
  TaskGroup worker_;
  bool wanted_ = false;
};

}  // namespace nmraid
