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
  unsigned max_connections = 64;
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
};

// Exports volumes over NBD. The loop and the volumes outlive it.
class NbdServer {
 public:
  // Fails when the TLS credentials cannot be loaded.
  static Result<std::unique_ptr<NbdServer>> create(EventLoop& loop, NbdExports exports,
                                                   NbdServerOptions options);
  // What create() would say of the credentials.
  static Status check_credentials(const TlsOptions& tls);
  // Only after stop() or pause() has ended.
  virtual ~NbdServer() = default;

  // Accepts clients from a listening socket, until stop().
  virtual void serve(Fd listener) = 0;
  // Goes on with a connection that another server has paused. Fails, and closes it, if this one
  // would not have admitted it.
  virtual Status resume(NbdSession session) = 0;

  // The client's end of a connection that is past the handshake and uses simple replies, for the
  // kernel's driver. It follows the volume's size, and does not count against max_connections.
  // Once the client hangs up, none of its writes begins, since it may have resent them elsewhere.
  // `on_closed` runs once, from the loop, when the connection has ended, stop() included.
  virtual Result<Fd> connect_in_process(const std::string& export_name,
                                        std::function<void()> on_closed) = 0;

  // Stops listening and taking requests, answers those under way, and closes every connection.
  // Nobody is answered ESHUTDOWN, so the kernel resends the rest to the next daemon. It waits for
  // calls into the volume, and for clients at most drain_timeout. It does not flush.
  virtual Task<> stop() = 0;
  // As stop(), but keeps the connections for take_paused(). It cannot keep one with TLS, whose keys
  // are inside GnuTLS, or one whose client stalls within a request; it warns of each that it
  // closes.
  virtual Task<> pause() = 0;
  virtual std::vector<NbdSession> take_paused() = 0;

  // Those that are past the handshake, but for connections in this process.
  virtual std::vector<ConnectedClient> clients() const = 0;
};

}  // namespace nmraid
