#include "nbd/request_reader.h"

#include <algorithm>
#include <cstring>

namespace nmraid::nbd {

RequestReader::RequestReader(Channel& channel, Bytes received)
    : channel_(&channel), end_(received.size()) {
  require(received.size() < kRequestSize, "the last reader took every whole request");
  std::ranges::copy(received, buffer_.data());
}

// Moves what has not been taken to the front of a buffer that no write still uses.
void RequestReader::make_room() {
  const uint8_t* rest = buffer_.data() + start_;
  if (buffer_.shared()) lent_ = std::exchange(buffer_, Buffer::allocate(buffer_.size()));
  std::memmove(buffer_.data(), rest, buffered());
  end_ -= std::exchange(start_, 0);
}

Task<bool> RequestReader::await_request() {
  while (!has_request()) {
    if (stopped_) co_return false;
    make_room();
    // One large write is mostly followed by another, whose payload should not be copied twice.
    const size_t limit = streaming_ ? kBlockSize : buffer_.size();
    const int got = co_await channel_->recv_some(buffer_.span().subspan(end_, limit - end_));
    if (got <= 0) co_return false;
    end_ += got;
  }
  co_return true;
}

std::optional<Request> RequestReader::next() {
  require(has_request(), "a request has been received");
  const uint8_t* header = buffer_.data() + start_;
  start_ += kRequestSize;
  if (load<uint32_t>(header) != kRequestMagic || channel_->aborted()) return std::nullopt;
  const Request request{.flags = load<uint16_t>(header + 4),
                        .command = load<Command>(header + 6),
                        .cookie = load<uint64_t>(header + 8),
                        .range = {load<uint64_t>(header + 16), load<uint32_t>(header + 24)}};
  streaming_ = request.command == Command::write && request.range.length >= buffer_.size();
  return request;
}

Buffer RequestReader::take_buffered(size_t size) {
  require(size <= buffered(), "the payload has been received");
  Buffer payload = buffer_.slice(std::exchange(start_, start_ + size), size);
  // A write that waits keeps a whole buffer alive, so only one is lent at a time.
  if (lent_.shared()) return Buffer::copy_of(payload.span());
  return payload;
}

Task<bool> RequestReader::read_payload(std::span<uint8_t> into) {
  const size_t ready = std::min(buffered(), into.size());
  std::memcpy(into.data(), buffer_.data() + start_, ready);
  start_ += ready;
  return channel_->recv_all(into.subspan(ready));
}

Task<bool> RequestReader::skip_payload(uint64_t size) {
  const size_t ready = std::min(buffered(), size);
  start_ += ready;
  make_room();
  bool alive = true;
  for (size -= ready; alive && size > 0; size -= std::min(size, buffer_.size())) {
    alive = co_await channel_->recv_all(buffer_.span().first(std::min(size, buffer_.size())));
  }
  co_return alive;
}

void RequestReader::stop() {
  stopped_ = true;
  channel_->interrupt();
}

}  // namespace nmraid::nbd
