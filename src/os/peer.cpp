#include "os/peer.h"

#include <netdb.h>
#include <sys/socket.h>

#include <array>

#include "os/files.h"

namespace nmraid {

std::string Peer::title() const {
  if (!uid) return address.empty() ? "an unknown host" : address;
  if (program.empty()) return fmt::format("user {}", *uid);
  return fmt::format("{} (process {})", program, pid);
}

Peer peer_of(int socket) {
  Peer peer;
  sockaddr_storage storage{};
  auto* address = reinterpret_cast<sockaddr*>(&storage);
  socklen_t size = sizeof storage;
  if (getpeername(socket, address, &size) != 0) return peer;
  if (address->sa_family != AF_UNIX) {
    std::array<char, NI_MAXHOST> host{};
    getnameinfo(address, size, host.data(), host.size(), nullptr, 0, NI_NUMERICHOST);
    peer.address = host.data();
    return peer;
  }
  ucred credentials{};
  size = sizeof credentials;
  if (getsockopt(socket, SOL_SOCKET, SO_PEERCRED, &credentials, &size) != 0) return peer;
  peer.uid = credentials.uid;
  peer.pid = credentials.pid;
  // Unlike the command line, this can be read while the process waits for our volume.
  if (const Result<std::string> name = read_file(fmt::format("/proc/{}/comm", peer.pid))) {
    peer.program = name->substr(0, name->size() - 1);
  }
  return peer;
}

}  // namespace nmraid
