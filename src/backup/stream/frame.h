#pragma once

#include <array>
#include <cstdint>
#include <vector>

#include "base/buffer.h"
#include "base/result.h"
#include "base/size.h"
#include "format/wire.h"

// The unit of streams and of the protocol. docs/streams.md has the bytes.

namespace nmraid::backup {

enum class FrameType : uint32_t {
  // A stream.
  header = 1,
  changes,
  end,
  digest,
  // Only in the protocol.
  ok = 16,
  refusal,
  open,
  describe,
  description,
  take,
  named,
  send,
  receive,
  abort,
  compare,
  check_unchanged,
  sent,
  // Only between a daemon and the commands of its own host.
  list_schedules = 64,
  names,
  set_schedule,
  show_schedule,
  schedule_state,
  check_due,
  verdict,
  prune,
};

inline constexpr size_t kMaxPayload = kMiB + 128 * kKiB;

// It carries its payload's hash, so a frame that is passed on is checked from end to end.
struct Frame {
  FrameType type = FrameType::ok;
  Buffer payload;
  uint64_t hash = 0;
};

Frame make_frame(FrameType type, Buffer payload);

using FrameHead = std::array<uint8_t, 16>;

// The checksums of one sequence of frames. Each continues the last.
class FrameChain {
 public:
  FrameHead seal(const Frame& frame);

  // Room for the payload that follows `head`.
  static Result<Buffer> payload_for(const FrameHead& head, size_t limit);
  Result<Frame> verify(const FrameHead& head, Buffer payload);

 private:
  uint64_t last_ = 0;
};

// A message is a struct with a `kType`, and `fields` as in format/wire.h.
template <typename Message>
Frame encode(const Message& message) {
  return make_frame(Message::kType, Buffer::copy_of(to_wire(message)));
}

Error unexpected_frame(const Frame& frame);

template <typename Message>
Result<Message> decode(const Frame& frame) {
  Message message;
  WireReader reader(frame.payload.span());
  reader(message);
  if (frame.type != Message::kType || !reader.ok() || !reader.at_end()) {
    return unexpected_frame(frame);
  }
  return message;
}

}  // namespace nmraid::backup
