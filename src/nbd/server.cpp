#include "nbd/server.h"

#include <sys/socket.h>

#include <algorithm>
#include <list>
#include <optional>
#include <utility>

#include "async/sync.h"
#include "base/log.h"
#include "nbd/channel.h"
#include "nbd/handshake.h"
#include "nbd/tls.h"
#include "nbd/transmission.h"
#include "os/acceptor.h"
#include "os/socket.h"

namespace nmraid::nbd {
namespace {

// A large reply then leaves in one call, while it is still in the CPU's cache.
void widen_send_buffer(int socket) {
  const int bytes = kMiB;
  setsockopt(socket, SOL_SOCKET, SO_SNDBUF, &bytes, sizeof bytes);
}

Result<std::unique_ptr<TlsCredentials>> load_credentials(const TlsOptions& tls, bool verify_peer) {
  if (!tls.configured()) return std::unique_ptr<TlsCredentials>();
  return TlsCredentials::load(tls, verify_peer);
}

class Server final : public NbdServer {
 public:
  Server(EventLoop& loop, NbdExports exports, NbdServerOptions options,
         std::unique_ptr<TlsCredentials> tls)
      : loop_(&loop),
        exports_(std::move(exports)),
        options_(std::move(options)),
        tls_(std::move(tls)),
        commons_{Budget(options_.memory), options_.stats.get()},
        tasks_(loop) {}

  void serve(Fd listener) override {
    if (stopping_) return;
    tasks_.start(accept_clients(listeners_.emplace_back(std::move(listener)).get()));
  }

  Status resume(NbdSession session) override {
    if (find_export(exports_, session.agreement.export_name) == nullptr) {
      return fail(Errc::not_found, "its export is gone");
    }
    if (tls_ && local_port(session.socket.get()) != 0) {
      return fail(Errc::refused, "TCP clients must now use TLS");
    }
    if (session.received.size() >= kRequestSize) return fail(Errc::invalid, "its state is unknown");
    tasks_.start(
        serve_client(add_client(std::move(session.socket)), session.agreement, session.received));
    return {};
  }

  Result<Fd> connect_in_process(const std::string& export_name,
                                std::function<void()> on_closed) override {
    if (stopping_) return fail(Errc::stopping, "the array is stopping");
    require(find_export(exports_, export_name) != nullptr, "a device's volume is exported");
    Result<std::pair<Fd, Fd>> ends = socket_pair();
    if (!ends) return ends.error();
    widen_send_buffer(ends->first.get());
    widen_send_buffer(ends->second.get());
    tasks_.start(serve_in_process(add_connection(std::move(ends->first)),
                                  {.export_name = export_name}, std::move(on_closed)));
    return std::move(ends->second);
  }

  Task<> stop() override { return wind_down(/*pausing=*/false); }
  Task<> pause() override { return wind_down(/*pausing=*/true); }
  std::vector<NbdSession> take_paused() override { return std::exchange(paused_, {}); }

  std::vector<ConnectedClient> clients() const override {
    std::vector<ConnectedClient> list;
    for (const Connection& connection : connections_) {
      if (!connection.peer || !connection.transmission) continue;
      const ConnectedClient client{*connection.peer,
                                   connection.transmission->agreement().export_name,
                                   connection.channel.encrypted()};
      const auto same = std::ranges::find_if(list, [&](const ConnectedClient& other) {
        return other.peer == client.peer && other.export_name == client.export_name &&
               other.tls == client.tls;
      });
      if (same == list.end()) {
        list.push_back(client);
      } else {
        ++same->connections;
      }
    }
    return list;
  }

 private:
  struct Connection {
    Connection(EventLoop& loop, Fd socket) : channel(loop, std::move(socket)) {}

    Channel channel;
    // Nothing for one in this process.
    std::optional<Peer> peer;
    std::optional<Transmission> transmission;
  };
  using Place = std::list<Connection>::iterator;

  Place add_connection(Fd socket) {
    ++commons_.stats->connections;
    return connections_.emplace(connections_.end(), *loop_, std::move(socket));
  }

  Place add_client(Fd socket) {
    ++clients_;
    Peer peer = peer_of(socket.get());
    const auto connection = add_connection(std::move(socket));
    connection->peer = std::move(peer);
    return connection;
  }

  void remove(Place connection) {
    if (connection->peer && --clients_ == 0) warned_of_limit_ = false;
    --commons_.stats->connections;
    connections_.erase(connection);
  }

  Task<> accept_clients(int listener) {
    const bool tcp = local_port(listener) != 0;
    for (;;) {
      Fd socket = co_await next_connection(*loop_, listener, stopping_);
      if (!socket || (stopping_ && !pausing_)) break;
      admit(std::move(socket), tcp);
    }
  }

  void admit(Fd socket, bool tcp) {
    if (clients_ >= options_.max_connections) {
      if (!std::exchange(warned_of_limit_, true)) {
        log_warning("refusing NBD clients while {} are connected", clients_);
      }
      return;
    }
    if (tcp) {
      tune_tcp(socket.get());
    } else {
      widen_send_buffer(socket.get());
    }
    tasks_.start(greet_client(add_client(std::move(socket)), tcp));
  }

  Task<> greet_client(Place connection, bool tcp) {
    const Runtime::TimerId deadline =
        loop_->after(options_.handshake_timeout, [connection] { connection->channel.abort(); });
    const Offer offer{&exports_, tls_.get(), tls_ && tcp};
    const std::optional<NbdAgreement> agreement = co_await negotiate(connection->channel, offer);
    loop_->cancel(deadline);
    if (!agreement) co_return remove(connection);
    const std::vector<uint8_t> nothing;
    co_await serve_client(connection, *agreement, nothing);
  }

  Task<> serve_client(Place connection, NbdAgreement agreement, std::vector<uint8_t> received) {
    const bool between_requests = co_await transmit(*connection, agreement, received);
    Channel& channel = connection->channel;
    if (pausing_ && between_requests && !channel.encrypted()) {
      const Bytes unread = connection->transmission->unread();
      paused_.push_back({channel.release_socket(), agreement, {unread.begin(), unread.end()}});
    } else if (pausing_ && (between_requests || channel.aborted())) {
      log_warning("the client {} must connect again: {}", connection->peer->title(),
                  channel.encrypted() ? "a connection with TLS cannot outlast a restart"
                                      : "a request of its did not end in time for the restart");
    }
    remove(connection);
  }

  Task<> serve_in_process(Place connection, NbdAgreement agreement,
                          std::function<void()> on_closed) {
    co_await transmit(*connection, agreement, Bytes());
    remove(connection);
    if (on_closed) on_closed();
  }

  Task<bool> transmit(Connection& connection, const NbdAgreement& agreement, Bytes received) {
    Volume& volume = *find_export(exports_, agreement.export_name)->volume;
    Transmission& transmission = connection.transmission.emplace(
        *loop_, commons_, volume, connection.channel, agreement, received, !connection.peer);
    if (stopping_) transmission.drain();
    return transmission.run();
  }

  Task<> wind_down(bool pausing) {
    stopping_ = true;
    pausing_ = pausing;
    for (const Fd& listener : listeners_) loop_->cancel_io(listener.get());
    for (Connection& connection : connections_) {
      if (connection.transmission) {
        connection.transmission->drain();
      } else if (!pausing) {
        connection.channel.abort();
      }
    }
    if (drain_timer_ == 0) cut_off_stragglers_later(loop_->now() + options_.pause_timeout);
    co_await tasks_.join();
    loop_->cancel(drain_timer_);
    listeners_.clear();
  }

  void cut_off_stragglers_later(Duration end_of_pause) {
    drain_timer_ = loop_->after(options_.drain_timeout, [this, end_of_pause] {
      const bool patient = pausing_ && loop_->now() < end_of_pause;
      for (Connection& connection : connections_) {
        const auto& transmission = connection.transmission;
        if (!transmission || !(patient || transmission->waits_for_volume())) {
          connection.channel.abort();
        }
      }
      cut_off_stragglers_later(end_of_pause);
    });
  }

  EventLoop* loop_;
  NbdExports exports_;
  NbdServerOptions options_;
  std::unique_ptr<TlsCredentials> tls_;
  Commons commons_;
  std::list<Fd> listeners_;
  std::list<Connection> connections_;
  std::vector<NbdSession> paused_;
  TaskGroup tasks_;
  unsigned clients_ = 0;
  Runtime::TimerId drain_timer_ = 0;
  bool warned_of_limit_ = false;
  bool stopping_ = false;
  bool pausing_ = false;
};

}  // namespace
}  // namespace nmraid::nbd

namespace nmraid {

Result<std::unique_ptr<NbdServer>> NbdServer::create(EventLoop& loop, NbdExports exports,
                                                     NbdServerOptions options) {
  auto tls = nbd::load_credentials(options.tls, options.tls_verify_peer);
  if (!tls) return tls.error();
  return std::unique_ptr<NbdServer>(
      std::make_unique<nbd::Server>(loop, std::move(exports), std::move(options), std::move(*tls)));
}

Status NbdServer::check_credentials(const TlsOptions& tls) {
  const auto loaded = nbd::load_credentials(tls, /*verify_peer=*/true);
  return loaded ? Status() : loaded.error();
}

}  // namespace nmraid
