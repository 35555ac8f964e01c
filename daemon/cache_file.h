#pragma once

#include <cstdint>
#include <span>
#include <string>

#include "base/result.h"
#include "os/event_loop.h"
#include "os/fd.h"

namespace nmraid {

// The write cache's memory, as a file in RAM that outlives a killed daemon. It is NAME.cache in the
// run directory. Where that is on a disk or too small, NAME.cache is a link to a file in /dev/shm.
class CacheFile {
 public:
  // Takes over the last daemon's file, in the size that it has, or makes one for `size` bytes;
  // for fewer, if that keeps the run directory from filling up.
  // Fails with `busy` when another daemon uses it. Call it with the name's lock held.
  static Result<CacheFile> open(const std::string& array_name, uint64_t size);
  static bool exists(const std::string& array_name);

  // Stays mapped until the process ends.
  std::span<uint8_t> memory() const { return memory_; }
  // Takes the page faults on another thread, ahead of the first writes. They would slow a stream
  // so much that hard disks run dry between its strips.
  void fault_in(EventLoop& loop) const;
  bool inherited() const { return inherited_; }
  void remove();

 private:
  CacheFile() = default;

  static Result<CacheFile> open_at(const std::string& path,
                                   const std::string& name_in_run_directory, uint64_t size);
  Status map(uint64_t size);

  std::string path_;
  // Empty when `path_` is in the run directory itself.
  std::string link_;
  Fd file_;
  std::span<uint8_t> memory_;
  bool inherited_ = false;
};

}  // namespace nmraid
