#pragma once

#include <sys/types.h>

#include <optional>
#include <string>

namespace nmraid {

// Who is at the other end of a socket.
struct Peer {
  // Over TCP: the host's address, with no port.
  std::string address;
  // Over a Unix socket. The id is 0, and the program unknown, for a process that we cannot see.
  std::optional<uid_t> uid;
  pid_t pid = 0;
  std::string program;

  // "192.0.2.1", "qemu-img (process 512)" or "user 1000".
  std::string title() const;
  bool operator==(const Peer&) const = default;
};

Peer peer_of(int socket);

// A peer's connections to one export.
struct ConnectedClient {
  Peer peer;
  std::string export_name;
  bool tls = false;
  unsigned connections = 1;
};

}  // namespace nmraid
