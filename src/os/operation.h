#pragma once

#include <sys/socket.h>
#include <sys/uio.h>

#include <cstdint>
#include <span>

namespace nmraid {

// One system call, to be made without blocking the loop.
struct Operation {
  enum class Kind : uint8_t { read, write, sync, accept, recv, send, poll };

  enum class Sockets : uint8_t { give_eagain, wait };

  class Listener {
   public:
    // Gets the result or a negative errno. It may destroy or resubmit the operation.
    virtual void completed(int result) = 0;

   protected:
    ~Listener() = default;
  };

  bool on_storage() const { return kind <= Kind::sync; }

  // Makes the call here and now. Storage always blocks. Not for `poll`.
  int call(Sockets sockets = Sockets::give_eagain) const;

  Kind kind = Kind::poll;
  int fd = -1;
  // For `recv`, exactly one.
  std::span<const iovec> pieces;
  uint64_t offset = 0;
  // Of a write: as with O_DSYNC.
  bool durable = false;
  int events = 0;
  Listener* listener = nullptr;
  // Room for the back end.
  msghdr message{};
};

}  // namespace nmraid
