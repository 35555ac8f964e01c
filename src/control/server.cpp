#include "control/server.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/socket.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>

#include "base/text.h"
#include "host/json.h"

namespace nmraid {
namespace {

constexpr Duration kIdleTimeout = std::chrono::seconds(60);
constexpr Duration kSendTimeout = std::chrono::seconds(10);
constexpr Duration kHangUpCheck = std::chrono::milliseconds(500);
// Handlers outlive clients that give up, so the limit on connections does not bound them.
constexpr size_t kMaxHandlers = 1024;

bool in_group(int socket, gid_t group) {
  socklen_t size = 0;
  getsockopt(socket, SOL_SOCKET, SO_PEERGROUPS, nullptr, &size);
  std::vector<gid_t> groups(size / sizeof(gid_t));
  return getsockopt(socket, SOL_SOCKET, SO_PEERGROUPS, groups.data(), &size) == 0 &&
         std::ranges::find(groups, group) != groups.end();
}

bool admitted(int socket, std::optional<gid_t> group) {
  ucred peer{};
  socklen_t size = sizeof(peer);
  if (getsockopt(socket, SOL_SOCKET, SO_PEERCRED, &peer, &size) != 0) return false;
  if (peer.uid == 0 || peer.uid == geteuid()) return true;
  return group && (peer.gid == *group || in_group(socket, *group));
}

// A client that has only ended its output still wants its reply, and does not count.
bool hung_up(int socket) {
  pollfd watched{.fd = socket};
  return poll(&watched, 1, 0) > 0;
}

std::string refusal(Errc code, std::string message) {
  return error_line({code, std::move(message)}) + '\n';
}

}  // namespace

struct ControlServer::Pending {
  explicit Pending(Runtime& runtime) : answered(runtime) {}

  Signal answered;
  std::optional<std::string> reply;
};

ControlServer::ControlServer(EventLoop& loop, Fd listener, std::optional<gid_t> group,
                             Handler handler)
    : loop_(&loop),
      group_(group),
      handler_(std::move(handler)),
      handlers_(loop),
      acceptor_(loop, std::move(listener), kMaxConnections,
                refusal(Errc::busy, "the daemon has too many control connections; try again"),
                [this](int socket) { return serve(socket); }) {}

void ControlServer::publish(const std::string& event_line) {
  const std::string line = event_line + '\n';
  std::erase_if(followers_, [&](const Fd& follower) { return !send_now(follower.get(), line); });
}

Task<> ControlServer::stop() {
  co_await acceptor_.stop();
  co_await handlers_.join();
  followers_.clear();
}

Task<> ControlServer::serve(int socket) {
  if (!admitted(socket, group_)) {
    send_now(socket, refusal(Errc::refused,
                             "only root, the daemon's user and its --group may "
                             "control this array"));
    co_return;
  }
  std::string received;
  for (;;) {
    const Result<std::string> line = co_await read_line(socket, received);
    if (!line) {
      if (line.error().code == Errc::invalid) send_now(socket, error_line(line.error()) + '\n');
      co_return;
    }
    const Result<Request> request = parse_request(*line);
    std::optional<std::string> reply;
    if (request) {
      reply = co_await answer(socket, *request);
    } else {
      reply = error_line(request.error());
    }
    if (!reply) co_return;
    if (*reply == kFollowing) co_return follow(socket);
    *reply += '\n';
    const Bytes bytes = bytes_of(*reply);
    const int sent = co_await loop_->send_all(socket, bytes, kSendTimeout);
    if (sent != 0) co_return;
    const auto* backup = request ? std::get_if<BackupRequest>(&*request) : nullptr;
    if (backup != nullptr && take_over_ && !reply->starts_with(R"({"error")")) {
      co_return take_over_(Fd(fcntl(socket, F_DUPFD_CLOEXEC, 0)), *backup);
    }
  }
}

Task<Result<std::string>> ControlServer::read_line(int socket, std::string& received) {
  const Duration deadline = loop_->now() + kIdleTimeout;
  std::array<uint8_t, 4096> piece{};
  size_t end = received.find('\n');
  while (end == std::string::npos && received.size() <= kMaxRequestSize) {
    const Duration left = std::max(deadline - loop_->now(), Duration(1));
    const int size = co_await loop_->recv(socket, piece, left);
    if (size < 0 || (size == 0 && received.empty())) co_return fail(Errc::gone, "no more requests");
    received.append(piece.begin(), piece.begin() + size);
    if (size == 0) received += '\n';
    end = received.find('\n');
  }
  if (end > kMaxRequestSize) {
    co_return fail(Errc::invalid, "a request may have at most {} bytes", kMaxRequestSize);
  }
  std::string line = received.substr(0, end);
  received.erase(0, end + 1);
  co_return line;
}

// Nothing when the client goes first. Its command goes on.
Task<std::optional<std::string>> ControlServer::answer(int socket, Request request) {
  if (handlers_.running() >= kMaxHandlers && waits(request)) {
    co_return error_line(fail(Errc::busy, "too many requests wait for the job; use 'status'"));
  }
  const auto pending = std::make_shared<Pending>(*loop_);
  handlers_.start(handle(std::move(request), pending));
  while (!pending->reply && !hung_up(socket)) co_await pending->answered.wait_for(kHangUpCheck);
  co_return pending->reply;
}

Task<> ControlServer::handle(Request request, std::shared_ptr<Pending> pending) {
  pending->reply = co_await handler_(std::move(request));
  pending->answered.notify();
}

void ControlServer::follow(int socket) {
  std::erase_if(followers_, [](const Fd& follower) { return hung_up(follower.get()); });
  Fd follower(fcntl(socket, F_DUPFD_CLOEXEC, 0));
  if (!follower || followers_.size() >= kMaxConnections) {
    send_now(socket, refusal(Errc::busy, "too many clients follow the events; try again"));
  } else if (send_now(socket, std::string(kFollowing) + '\n')) {
    followers_.push_back(std::move(follower));
  }
}

}  // namespace nmraid
