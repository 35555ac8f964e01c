#pragma once

#include <functional>
#include <set>
#include <string>

#include "async/sync.h"
#include "os/event_loop.h"
#include "os/fd.h"

namespace nmraid {

// Runs a task for each connection to a listening socket, for a limited number at a time.
class Acceptor {
 public:
  // The socket is closed when the task ends.
  using Serve = std::function<Task<>(int socket)>;

  // Connections past `limit` are sent `refusal` and closed.
  Acceptor(EventLoop& loop, Fd listener, size_t limit, std::string refusal, Serve serve);

  // Takes no more connections, ends the input of the open ones, and waits for their tasks.
  // Await it before the acceptor is destroyed.
  Task<> stop();

 private:
  Task<> accept_all();
  Task<> serve_one(Fd socket);

  EventLoop* loop_;
  Fd listener_;
  size_t limit_;
  std::string refusal_;
  Serve serve_;
  std::set<int> open_;
  TaskGroup tasks_;
  bool stopping_ = false;
};

// The next connection to `listener`. Nothing once `stopping` is set, unless one has just come;
// call cancel_io() with that.
Task<Fd> next_connection(EventLoop& loop, int listener, const bool& stopping);

// Sends all of `text` if the socket takes it at once.
bool send_now(int socket, std::string_view text);

}  // namespace nmraid
