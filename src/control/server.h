#pragma once

#include <sys/types.h>

#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "base/size.h"
#include "control/request.h"
#include "os/acceptor.h"

namespace nmraid {

// The control socket: requests and replies of one line each, and the event stream.
class ControlServer {
 public:
  static constexpr size_t kMaxRequestSize = 64 * kKiB;
  // For clients with requests, and again for those that follow events.
  static constexpr size_t kMaxConnections = 64;

  // The reply after which a connection gets the events, and takes no more requests.
  static constexpr std::string_view kFollowing = R"({"following":true})";

  // Returns the reply, with no line break.
  using Handler = std::function<Task<std::string>(Request)>;

  // Admits root, the daemon's own user, and members of `group`.
  ControlServer(EventLoop& loop, Fd listener, std::optional<gid_t> group, Handler handler);

  // `take` gets the connection once the handler has granted a BackupRequest.
  using TakeOver = std::function<void(Fd, const BackupRequest&)>;
  void on_backup(TakeOver take) { take_over_ = std::move(take); }

  // Never waits: a follower whose socket is full is dropped.
  void publish(const std::string& event_line);

  // Ends when the requests under way are answered. Await it before the server is destroyed.
  Task<> stop();

 private:
  struct Pending;

  Task<> serve(int socket);
  Task<Result<std::string>> read_line(int socket, std::string& received);
  Task<std::optional<std::string>> answer(int socket, Request request);
  Task<> handle(Request request, std::shared_ptr<Pending> pending);
  void follow(int socket);

  EventLoop* loop_;
  std::optional<gid_t> group_;
  Handler handler_;
  TakeOver take_over_;
  std::vector<Fd> followers_;
  TaskGroup handlers_;
  Acceptor acceptor_;
};

}  // namespace nmraid
