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
  // `received`: what another reader has left of the stream, as unread().
  RequestReader(Channel& channel, Bytes received);

  // Receives until has_request(). False at the end of the stream, and after stop().
  Task<bool> await_request();
  bool has_request() const { return buffered() >= kRequestSize; }
  // Only with has_request(). Nothing at bytes that are no request.
  std::optional<Request> next();

  // The bytes that have been received and not taken, and the first `size` of them, unaligned.
  size_t buffered() const { return end_ - start_; }
  Buffer take_buffered(size_t size);
  // These are false when the stream ends first.
  Task<bool> read_payload(std::span<uint8_t> into);
  Task<bool> skip_payload(uint64_t size);

  // No more requests are received.
  void stop();
  Bytes unread() const { return buffer_.span().subspan(start_, buffered()); }

 private:
  void make_room();

  Channel* channel_;
  Buffer buffer_ = Buffer::allocate(64 * kKiB);
  // The buffer before that one, in which payloads may still wait.
  Buffer lent_;
  size_t start_ = 0;
  size_t end_ = 0;
  bool stopped_ = false;
  bool streaming_ = false;
};

}  // namespace nmraid::nbd
