#pragma once

#include <map>

#include "array/pool/members/drive.h"
#include "async/sync.h"

namespace nmraid {

// Requests that run side by side. Await the batch before it is destroyed.
class IoBatch {
 public:
  explicit IoBatch(Runtime& runtime, Urgency urgency = Urgency::background)
      : done_(runtime), urgency_(urgency) {}

  // The caller flushes each drive after the one write that it gets.
  void expect_flush() { flush_follows_ = true; }
  // The caller can do without its writes, so one that finds no room ends with ENOSPC.
  void give_up_without_room() { write_patience_ = Patience::give_up; }

  // These return the request's number, counting from 0.
  size_t read(Drive& drive, uint64_t block, const Buffer& buffer,
              Patience patience = Patience::wait);
  size_t read_bytes(Drive& drive, uint64_t offset, const Buffer& buffer);
  size_t write(Drive& drive, uint64_t block, Buffers buffers);
  size_t flush(Drive& drive);
  size_t discard(Drive& drive, ByteRange range);

  bool done() const { return outstanding_ == 0; }
  Task<> wait();
  // 0 or an errno.
  int error(size_t request) const;
  bool lacked_room() const;
  int first_error() const { return errors_.empty() ? 0 : errors_.begin()->second; }

 private:
  size_t submit(Drive& drive, IoRequest&& request, Patience patience);
  Device::Completion completion();

  Signal done_;
  Urgency urgency_;
  bool flush_follows_ = false;
  Patience write_patience_ = Patience::wait;
  // Of the requests that have failed, by their numbers.
  std::map<size_t, int> errors_;
  size_t submitted_ = 0;
  size_t outstanding_ = 0;
};

// A failed read begins a probe. When that has ended, the drive answers again or is closed.
Task<> wait_for_probe(Runtime& runtime, DriveRef drive);

// Reads what it can. Blocks that cannot be read come back as zeros.
Task<Buffer> read_leniently(Runtime& runtime, DriveRef drive, uint64_t block, uint64_t count,
                            Urgency urgency = Urgency::background);

}  // namespace nmraid
