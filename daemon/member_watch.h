#pragma once

#include <map>
#include <string>

#include "array/api/engine.h"
#include "os/event_loop.h"
#include "os/fd.h"

namespace nmraid {

// An open file goes on working after it is deleted, and would take its data with it at the next
// stop. This tells the engine at once, as it does when an unplugged disk's node disappears.
// It lives until the process ends.
class MemberWatch {
 public:
  MemberWatch(EventLoop& loop, Engine& engine);

  // Watches just the members that `array` has in use.
  void update(const ArrayStatus& array);

 private:
  struct Watched {
    std::string path;
    int watch = -1;
  };

  Task<> listen();
  void report_deleted(const ArrayStatus& array);
  void forget(MemberId member);

  EventLoop* loop_;
  Engine* engine_;
  Fd inotify_;
  std::map<MemberId, Watched> watched_;
};

}  // namespace nmraid
