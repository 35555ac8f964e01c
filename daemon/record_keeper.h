#pragma once

#include <string>

#include "array/api/options.h"
#include "async/sync.h"
#include "os/event_loop.h"

namespace nmraid {

// Holds the array's HostRecord, and writes it off the loop, one version after another.
class RecordKeeper {
 public:
  explicit RecordKeeper(EventLoop& loop) : loop_(&loop), writer_(loop), written_(loop) {}

  // These two are for ArrayOptions. Only the first call of recall() waits for a file system.
  HostRecord recall(const std::string& uuid);
  Task<Status> remember(RunRecord run);
  void note_disks(const ArrayStatus& array);
  // Until nothing is left to write.
  Task<> settle() { return writer_.join(); }

 private:
  void save();
  Task<> write_versions();

  EventLoop* loop_;
  std::string uuid_;
  HostRecord record_;
  // What the file is known to hold.
  HostRecord stored_;
  uint64_t version_ = 0;
  // The last that was tried, and how that ended.
  uint64_t tried_version_ = 0;
  Status outcome_;
  TaskGroup writer_;
  Signal written_;
};

}  // namespace nmraid
