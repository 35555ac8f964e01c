#pragma once

#include <set>
#include <string>
#include <vector>

#include "array/pool/assembly/load.h"

namespace nmraid {

// Whether a device that could not be opened is still there. One with writes under way is busy.
inline bool only_slow(const Error& error) {
  return error.code == Errc::timeout || error.code == Errc::busy;
}

// The load at a start. It goes on without members that are silent if it can. Otherwise it opens
// them again and again, for the longest wait.
class FirstLoad {
 public:
  FirstLoad(Runtime& runtime, DeviceOpener& opener, const ArrayOptions& options,
            std::vector<Candidate> candidates);

  // As load_store().
  Task<Result<Loaded>> run(Signal& wake, LoadOptions options);
  // Those that are open.
  const std::vector<DriveRef>& drives() const { return drives_; }
  bool silent(const std::string& path) const { return silent_.contains(path); }

 private:
  bool may_wait() const;
  void put_closed_drives_aside();
  Task<> open_again(std::string path);
  Task<> wait_for_another();

  Runtime& runtime_;
  DeviceOpener& opener_;
  Duration timeout_;
  Duration began_;
  Duration deadline_;
  std::vector<DriveRef> drives_;
  std::set<std::string> silent_;
};

}  // namespace nmraid
