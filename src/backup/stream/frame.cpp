#include "backup/stream/frame.h"

#include <algorithm>

#include "base/checksum.h"

namespace nmraid::backup {

Frame make_frame(FrameType type, Buffer payload) {
  const uint64_t hash = hash64(payload.span());
  return {type, std::move(payload), hash};
}

FrameHead FrameChain::seal(const Frame& frame) {
  const auto length = static_cast<uint32_t>(frame.payload.size());
  last_ = hash64(to_wire(last_, frame.type, length, frame.hash));
  FrameHead head{};
  std::ranges::copy(to_wire(frame.type, length, last_), head.begin());
  return head;
}

Result<Buffer> FrameChain::payload_for(const FrameHead& head, size_t limit) {
  uint32_t type = 0, length = 0;
  from_wire(head, type, length);
  if (length <= limit) return Buffer::allocate(length);
  return fail(Errc::corrupt, "the stream is damaged: a frame claims to have {} bytes", length);
}

Result<Frame> FrameChain::verify(const FrameHead& head, Buffer payload) {
  FrameType type{};
  from_wire(head, type);
  Frame frame = make_frame(type, std::move(payload));
  if (seal(frame) == head) return frame;
  return fail(Errc::corrupt, "the stream is damaged: a frame fails its checksum");
}

Error unexpected_frame(const Frame& frame) {
  return fail(Errc::corrupt, "the stream has a frame of type {} that is malformed or out of place",
              static_cast<uint32_t>(frame.type));
}

}  // namespace nmraid::backup
