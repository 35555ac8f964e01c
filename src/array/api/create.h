#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "array/api/capacity.h"
#include "array/api/options.h"
#include "async/task.h"
#include "base/result.h"
#include "format/label.h"
#include "nmraid/shape.h"

namespace nmraid {

struct CreateOptions {
  std::string name;
  Shape shape;
  // Of `main`. Default: all that fits. From format 3 on, it may be 0.
  std::optional<uint64_t> size;
  // Keeps room free to rebuild this many lost members with no new disk.
  unsigned spare_room = 0;
  // The size that the volume must be able to grow to, when the default is too little.
  uint64_t growth_limit = 0;
  // A power of two from 4 KiB to 1 MiB.
  uint64_t strip_size = 256 * kKiB;
  // 0: chosen from the members' size.
  uint64_t log_size = 0;
  // Release 1.0 opens format 1, and release 1.1 formats 1 and 2.
  uint32_t format = kNewestFormat;
  // Strips get larger than `strip_size` if the members are too much for them.
  bool strips_may_grow = false;
};

struct CreateReport {
  std::string uuid;
  uint64_t size = 0;
  uint64_t stripe_size = 0;
  // The largest volume that larger or more members can give.
  uint64_t growth_limit = 0;
  unsigned can_lose = 0;
  // All that fits today.
  uint64_t max_size = 0;
};

// What create_array() would make of members of these sizes, or why it would refuse them.
Result<CreateReport> plan_array(const CreateOptions& options, const std::vector<uint64_t>& sizes);

// What each number of data strips that they allow would give, with the other options as they are.
std::vector<Layout> all_layouts(CreateOptions options, const std::vector<uint64_t>& sizes);
// The one of those that holds most, if it beats `max_size`.
std::optional<Layout> better_layout(CreateOptions options, const std::vector<uint64_t>& sizes,
                                    uint64_t max_size);

// Labels the members, whatever they hold, and closes them.
// The caller has checked that they may be overwritten.
Task<Result<CreateReport>> create_array(Runtime& runtime, CreateOptions options,
                                        std::vector<Candidate> members);

}  // namespace nmraid
