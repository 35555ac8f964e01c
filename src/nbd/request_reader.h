#pragma once

#include <cstdint>
#include <optional>
#include <span>

#include "nbd/channel.h"
#include "nbd/protocol.h"

namespace nmraid::nbd {

// Takes requests and their payloads from a channel, many small ones for each system call.
class RequestReader {
 public:
  explicit RequestReader(Channel& channel) : channel_(&channel) {}

  // Nothing at the end of the stream, at bytes that are no request, and after stop().
  Task<std::optional<Request>> next();
  // These are false when the stream ends first.
  Task<bool> read_payload(std::span<uint8_t> into);
  Task<bool> skip_payload(uint64_t size);

  // next() gives only the requests that have been received already.
  void stop();

 private:
  size_t buffered() const { return end_ - start_; }

  Channel* channel_;
  Buffer buffer_ = Buffer::allocate(64 * kKiB);
  size_t start_ = 0;
  size_t end_ = 0;
  bool stopped_ = false;
  bool streaming_ = false;
};

}  // namespace nmraid::nbd
