#pragma once

#include <cstdint>
#include <functional>
#include <string>
#include <vector>

#include "array/api/options.h"
#include "array/api/volumes.h"
#include "async/runtime.h"
#include "async/task.h"
#include "base/result.h"

namespace nmraid {

// Gets the volume's contents in ascending order. What it is not given is zeros, or lost.
struct ExtractSink {
  std::function<Status(uint64_t volume_size)> begin;
  std::function<Status(uint64_t offset, const Buffer& data)> write;
};

struct ExtractReport {
  std::string name;
  std::string uuid;
  uint64_t size = 0;
  // The bytes given to the sink.
  uint64_t copied = 0;
  std::vector<ByteRange> lost;
  // Part of a log cannot be read, so some blocks may be older than their last flush.
  bool log_incomplete = false;
  // The list of volumes cannot be read. This is what `main` began with, and may lack a rollback.
  bool catalog_lost = false;
  // All that the array has.
  std::vector<std::string> volumes{};
};

// Copies out every block that can be proved right, from however few members. Writes to none.
Task<Result<ExtractReport>> extract_array(Runtime& runtime, std::vector<Candidate> members,
                                          ExtractSink sink,
                                          VolumeName name = {std::string(kMainVolume)});

}  // namespace nmraid
