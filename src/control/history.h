#pragma once

#include <string>
#include <vector>

#include "async/sync.h"
#include "base/size.h"
#include "host/json.h"
#include "os/event_loop.h"

namespace nmraid {

// Keeps an array's events in the state directory, one JSON object per line, so that they outlast
// the daemon and a reboot. The array never waits for it.
class EventHistory {
 public:
  // A file that has reached this size replaces the one before it.
  static constexpr uint64_t kFileSize = 512 * kKiB;

  EventHistory(EventLoop& loop, std::string array_name)
      : loop_(&loop), array_name_(std::move(array_name)), writer_(loop) {}

  void record(const std::string& line);
  // Ends when every event so far is stored. Await it before the history is destroyed.
  Task<> drain() { return writer_.join(); }
  // The reply to the request `history`.
  Task<std::string> reply();

 private:
  Task<> write();

  EventLoop* loop_;
  std::string array_name_;
  std::string unwritten_;
  bool warned_ = false;
  TaskGroup writer_;
};

// Adds a command that needs no daemon. Blocks, and warns if it cannot.
void record_offline_command(const std::string& array_name, const std::string& words);

// The files that hold an array's history, the older first.
std::vector<std::string> history_files(const std::string& array_name);

// {"events": [...]}, oldest first, without lines that a power cut has torn. Fails with `not_found`
// when this host has no history of the array. Blocks.
Result<Json> read_history(const std::string& array_name);

}  // namespace nmraid
