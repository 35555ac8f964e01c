#pragma once

#include <cstdint>
#include <vector>

#include "async/task.h"
#include "base/buffer.h"
#include "base/result.h"
#include "base/size.h"

namespace nmraid {

// What a front end has served.
struct ClientStats {
  uint64_t connections = 0;
  uint64_t reads = 0;
  uint64_t writes = 0;
  uint64_t flushes = 0;
  uint64_t bytes_read = 0;
  uint64_t bytes_written = 0;
  uint64_t errors = 0;
};

// The block device that clients see. Any byte alignment works, and calls may overlap in time.
// A range past the end is `no_space` for write and zero, and `invalid` for the rest.
class Volume {
 public:
  struct Extent {
    uint64_t length = 0;
    // A hole reads as zeros.
    bool hole = false;
  };

  enum class Zeroing : uint8_t {
    release,  // Fast, and gives the room back.
    store,    // As slow as a write.
  };

  virtual ~Volume() = default;

  virtual uint64_t size() const = 0;
  virtual bool read_only() const = 0;

  // The buffers are the caller's to keep, and must not be written to.
  virtual Task<Result<Buffers>> read(ByteRange range) = 0;
  // `data` may lie at any address.
  virtual Task<Status> write(uint64_t offset, Buffer data) = 0;
  virtual Task<Status> zero(ByteRange range, Zeroing how) = 0;
  // Makes durable every write and zero that has returned.
  virtual Task<Status> flush() = 0;
  // A hint that `range` will be read.
  virtual Task<Status> prefetch(ByteRange range) = 0;
  // Consecutive extents from the start of `range`: at least one, and perhaps short of its end.
  virtual Task<Result<std::vector<Extent>>> extents(ByteRange range) = 0;
};

}  // namespace nmraid
