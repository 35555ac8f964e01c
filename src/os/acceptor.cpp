#include "os/acceptor.h"

#include <sys/socket.h>

#include <cerrno>

namespace nmraid {

Acceptor::Acceptor(EventLoop& loop, Fd listener, size_t limit, std::string refusal, Serve serve)
    : loop_(&loop),
      listener_(std::move(listener)),
      limit_(limit),
      refusal_(std::move(refusal)),
      serve_(std::move(serve)),
      tasks_(loop) {
  tasks_.start(accept_all());
}

Task<> Acceptor::stop() {
  stopping_ = true;
  loop_->cancel_io(listener_.get());
  for (const int socket : open_) shutdown(socket, SHUT_RD);
  co_await tasks_.join();
  listener_.reset();
}

Task<> Acceptor::accept_all() {
  for (;;) {
    Fd socket = co_await next_connection(*loop_, listener_.get(), stopping_);
    if (!socket || stopping_) break;
    if (open_.size() >= limit_) {
      send_now(socket.get(), refusal_);
    } else {
      tasks_.start(serve_one(std::move(socket)));
    }
  }
}

Task<> Acceptor::serve_one(Fd socket) {
  open_.insert(socket.get());
  co_await serve_(socket.get());
  open_.erase(socket.get());
}

Task<Fd> next_connection(EventLoop& loop, int listener, const bool& stopping) {
  while (!stopping) {
    const int accepted = co_await loop.accept(listener);
    Fd socket(accepted);
    if (socket || stopping) co_return socket;
    // Out of descriptors or memory: trying again at once would spin.
    if (accepted != -ECONNABORTED) co_await sleep_for(loop, std::chrono::milliseconds(100));
  }
  co_return Fd();
}

bool send_now(int socket, std::string_view text) {
  const ssize_t sent = send(socket, text.data(), text.size(), MSG_DONTWAIT | MSG_NOSIGNAL);
  return sent == static_cast<ssize_t>(text.size());
}

}  // namespace nmraid
