#pragma once

#include <chrono>
#include <cstdint>
#include <functional>
#include <memory>
#include <string>
#include <vector>

#include "async/volume.h"
#include "base/result.h"
#include "base/size.h"
#include "nbd/exports.h"
#include "os/event_loop.h"
#include "os/fd.h"
#include "os/peer.h"
#include "os/tls_options.h"

namespace nmraid {

struct NbdServerOptions {
  // For the payloads of all connections: MemoryPlan::requests.
  uint64_t memory = 32 * kMiB;
  // For the sockets of serve() together, and again for each of serve_only().
  unsigned max_connections = 64;
  // So many more for each export with a client, beyond the first.
  unsigned connections_per_export = 8;
  Duration handshake_timeout = std::chrono::seconds(10);
  // How long stop() waits for a client to finish a request or to take its replies.
  Duration drain_timeout = std::chrono::seconds(2);
  // The same for pause(), after which the client could have gone on.
  Duration pause_timeout = std::chrono::seconds(10);
  // When configured, TCP clients must use TLS and Unix ones may.
  TlsOptions tls;
  // With certificates: admits only clients whose own is signed by ca-cert.pem.
  bool tls_verify_peer = true;
  // Where to count what is served. Another front end may count there too.
  std::shared_ptr<ClientStats> stats = std::make_shared<ClientStats>();
};

// A connection between two requests, which another server can go on with.
struct NbdSession {
  Fd socket;
  NbdAgreement agreement;
  // The start of the next request, as far as it has left the socket.
  std::vector<uint8_t> received;
  // Resume such a one before the others, so that it stays the only writer.
  bool only_writer = false;
};

// Exports volumes over NBD. The loop and the exports outlive it.
class NbdServer {
 public:
  // Fails when the TLS credentials cannot be loaded.
  static Result<std::unique_ptr<NbdServer>> create(EventLoop& loop, NbdExports& exports,
                                                   NbdServerOptions options);
  // What create() would say of the credentials.
  static Status check_credentials(const TlsOptions& tls);
  // Only after stop() or pause() has ended.
  virtual ~NbdServer() = default;

  // Accepts clients from a listening socket, until stop().
  virtual void serve(Fd listener) = 0;
  // The same for a socket that leads to one export, and tells nothing of the others.
  virtual void serve_only(Fd listener, std::string export_key) = 0;
  // Closes that socket. Its clients stay.
  virtual void stop_serving_only(const std::string& export_key) = 0;
  // Goes on with a connection that another server has paused. Fails, and closes it, if this one
  // would not have admitted it.
  virtual Status resume(NbdSession session) = 0;

  // The client's end of a connection that is past the handshake and uses simple replies, for the
  // kernel's driver. It follows the volume's size, and does not count against max_connections.
  // Once the client hangs up, none of its writes begins, since it may have resent them elsewhere.
  // `on_closed` runs once, from the loop, when the connection has ended, stop() included.
  virtual Result<Fd> connect_in_process(std::shared_ptr<NbdExport> source,
                                        std::function<void()> on_closed) = 0;
  // The same for a program that stands in for that driver. It begins with the handshake.
  virtual Result<Fd> connect_with_handshake(std::shared_ptr<NbdExport> source) = 0;

  // Stops listening and taking requests, answers those under way, and closes every connection.
  // Nobody is answered ESHUTDOWN, so the kernel resends the rest to the next daemon. It waits for
  // calls into the volume, and for clients at most drain_timeout. It does not flush.
  virtual Task<> stop() = 0;
  // As stop(), but keeps the connections for take_paused(). It cannot keep one with TLS, whose keys
  // are inside GnuTLS, or one whose client stalls within a request; it warns of each that it
  // closes. The exports of the others stay held, so that no writer loses its place meanwhile.
  virtual Task<> pause() = 0;
  virtual std::vector<NbdSession> take_paused() = 0;

  // Those that are past the handshake, but for connections in this process.
  virtual std::vector<ConnectedClient> clients() const = 0;
};

}  // namespace nmraid
