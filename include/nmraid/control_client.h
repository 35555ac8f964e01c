#pragma once

#include <chrono>
#include <string>
#include <string_view>
#include <system_error>

namespace nmraid {

// Where daemons keep their sockets: $NMRAID_RUN_DIR, /run/nmraid for root, or else
// $XDG_RUNTIME_DIR/nmraid.
std::string run_directory();
std::string control_socket_path(std::string_view array_name);

// A connection to a daemon's control socket, which speaks one JSON object a line. It leaves the
// JSON to the caller's own library. Calls block; use a client from one thread at a time.
//
//   ControlClient client;
//   if (!client.connect(control_socket_path("tank"))) {
//     std::puts(client.request(R"({"command": "status"})").json.c_str());
//   }
class ControlClient {
 public:
  using Timeout = std::chrono::milliseconds;
  static constexpr Timeout kForever{-1};

  // `error` is about the connection. A refusal is a reply like any other: {"error": {...}}.
  struct Reply {
    std::error_code error;
    std::string json;
  };

  ControlClient() = default;
  ControlClient(const ControlClient&) = delete;
  ControlClient& operator=(const ControlClient&) = delete;
  ~ControlClient();

  // ENOENT or ECONNREFUSED when no daemon serves the array.
  std::error_code connect(const std::string& socket_path);

  // Sends a request and waits for its reply.
  Reply request(std::string_view json, Timeout timeout = std::chrono::seconds(30));

  // `json` must hold no line break.
  std::error_code send(std::string_view json) const;
  // The next reply or event. ETIMEDOUT leaves the connection usable; ECONNRESET is its end.
  Reply receive(Timeout timeout = kForever);

  // The daemon's process id; 0 when it is in another PID namespace.
  int daemon_pid() const;

 private:
  int socket_ = -1;
  std::string received_;
};

}  // namespace nmraid
