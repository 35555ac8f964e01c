#include "backup/service/channel.h"

#include <sys/socket.h>

namespace nmraid::backup {

Task<Result<Frame>> Channel::read() {
  FrameHead head{};
  Status got = co_await fill(head);
  if (!got) co_return got.error();
  const Result<Buffer> payload = FrameChain::payload_for(head, kMaxPayload);
  if (!payload) co_return payload.error();
  got = co_await fill(payload->span());
  if (!got) co_return got.error();
  co_return incoming_.verify(head, *payload);
}

Task<Status> Channel::write(Frame frame) {
  const FrameHead head = outgoing_.seal(frame);
  const Status sent = co_await drain(head);
  if (!sent) co_return sent;
  co_return co_await drain(frame.payload.span());
}

void Channel::shut() {
  shut_ = true;
  shutdown(socket_.get(), SHUT_RDWR);
}

Duration Channel::silence() const {
  return waiting_since_ ? loop_->now() - *waiting_since_ : Duration::zero();
}

Task<Status> Channel::fill(std::span<uint8_t> into) {
  while (!into.empty()) {
    waiting_since_ = loop_->now();
    const int size = co_await loop_->recv(socket_.get(), into, patience_);
    waiting_since_.reset();
    if (size <= 0 || shut_) co_return fail(Errc::gone, "the stream has broken off");
    into = into.subspan(size);
  }
  co_return Status();
}

Task<Status> Channel::drain(Bytes bytes) {
  const int result = co_await loop_->send_all(socket_.get(), bytes, patience_);
  if (result != 0) co_return fail(Errc::gone, "nobody reads the stream any more");
  co_return Status();
}

}  // namespace nmraid::backup
