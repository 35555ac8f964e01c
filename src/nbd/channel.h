#pragma once

#include <sys/uio.h>

#include <cstdint>
#include <memory>
#include <optional>
#include <span>

#include "os/event_loop.h"
#include "os/fd.h"

namespace nmraid::nbd {

class TlsCredentials;
class TlsSession;

// The byte stream to one client, plain or encrypted.
class Channel {
 public:
  Channel(EventLoop& loop, Fd socket);
  ~Channel();

  Task<Status> start_tls(const TlsCredentials& credentials);
  bool encrypted() const { return tls_ != nullptr; }

  // The bytes received; 0 or less at the end, on failure, and after interrupt().
  Task<int> recv_some(std::span<uint8_t> into);
  // These are false once the connection is of no more use.
  Task<bool> recv_all(std::span<uint8_t> into);
  Task<bool> send_all(std::span<iovec> pieces);

  // Ends a recv_some() that waits now.
  void interrupt() { loop_->cancel_io(socket_.get()); }
  // Fails all calls, now and later.
  void abort();
  bool aborted() const { return aborted_; }
  // As of this turn of the loop.
  bool peer_hung_up();
  // Only with no call under way, and none to come.
  Fd release_socket() { return std::move(socket_); }

 private:
  EventLoop* loop_;
  Fd socket_;
  std::unique_ptr<TlsSession> tls_;
  bool aborted_ = false;
  // The last turn in which the peer was there.
  std::optional<uint64_t> peer_seen_;
};

}  // namespace nmraid::nbd
