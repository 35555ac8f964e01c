#pragma once

#include <optional>
#include <string>
#include <vector>

#include "daemon/group_sockets.h"
#include "nbd/server.h"
#include "os/fd.h"

namespace nmraid {

// The NBD sockets that a daemon leaves open for its successor, so that clients only pause.
//
// They are described in an environment variable, as JSON, or if that is long, in a file that the
// variable names. A daemon must go on reading what every earlier release has written there. One
// that does not know the variable must not be given any.
struct Inheritance {
  // Lets the sockets outlast execv(). Call it just before.
  void pass_on() const;
  // Nothing unless this process has been restarted. Call it before any thread starts.
  static std::optional<Inheritance> receive();

  std::string array_uuid;
  // The --listen that `tcp_listener` was opened for.
  std::string listen;
  Fd local_listener, tcp_listener;
  std::vector<NbdSession> sessions;
  std::vector<GroupSocket> group_sockets{};
};

}  // namespace nmraid
