#pragma once

#include "backup/stream/frame.h"
#include "os/event_loop.h"

namespace nmraid::backup {

// A daemon's end of a session: frames over a socket.
class Channel {
 public:
  // It gives up on a peer that does nothing for `patience`.
  Channel(EventLoop& loop, Fd socket, Duration patience)
      : loop_(&loop), socket_(std::move(socket)), patience_(patience) {}

  // `gone` when the peer has left.
  Task<Result<Frame>> read();
  Task<Status> write(Frame frame);

  template <typename Message>
  Task<Status> say(const Message& message) {
    return write(encode(message));
  }

  // Makes all calls fail, those under way too.
  void shut();
  // How long the read under way has had no byte.
  Duration silence() const;

 private:
  Task<Status> fill(std::span<uint8_t> into);
  Task<Status> drain(Bytes bytes);

  EventLoop* loop_;
  Fd socket_;
  Duration patience_;
  FrameChain incoming_, outgoing_;
  std::optional<Duration> waiting_since_;
  bool shut_ = false;
};

}  // namespace nmraid::backup
