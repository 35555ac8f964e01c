#include "nbd/server.h"

#include <sys/socket.h>

#include <algorithm>
#include <list>
#include <optional>
#include <set>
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
  Server(EventLoop& loop, NbdExports& exports, NbdServerOptions options,
         std::unique_ptr<TlsCredentials> tls)
      : loop_(&loop),
        exports_(&exports),
        options_(std::move(options)),
        tls_(std::move(tls)),
        commons_{Budget(options_.memory), options_.stats.get()},
        tasks_(loop) {}

  void serve(Fd listener) override { serve_only(std::move(listener), ""); }

  void serve_only(Fd listener, std::string export_key) override {
    if (stopping_) return;
    listeners_.push_back({std::move(listener), std::move(export_key)});
    tasks_.start(accept_clients(std::prev(listeners_.end())));
  }

  void stop_serving_only(const std::string& export_key) override {
    const auto found = std::ranges::find_if(listeners_, [&](const Listener& listener) {
      return listener.only_key == export_key && !listener.closed;
    });
    if (found != listeners_.end()) close_listener(*found);
  }

  Status resume(NbdSession session) override {
    if (tls_ && local_port(session.socket.get()) != 0) {
      return fail(Errc::refused, "TCP clients must now use TLS");
    }
    if (session.received.size() >= kRequestSize ||
        session.agreement.bitmap_keys.size() > kMaxBitmaps) {
      return fail(Errc::invalid, "its state is unknown");
    }
    const Peer peer = peer_of(session.socket.get());
    const OpenedExport source = exports_->open_key(session.agreement.export_key, peer);
    if (!source) return fail(Errc::not_found, "its export is gone");
    if (session.only_writer) (*source)->claim_writing();
    const auto connection = add_connection(std::move(session.socket));
    connection->peer = peer;
    connection->source = *source;
    tasks_.start(serve_client(connection, session.agreement, session.received));
    return {};
  }

  Result<Fd> connect_in_process(std::shared_ptr<NbdExport> source,
                                std::function<void()> on_closed) override {
    Result<std::pair<Fd, Fd>> ends = wide_socket_pair();
    if (!ends) return ends.error();
    const auto connection = add_connection(std::move(ends->first));
    connection->source = std::move(source);
    tasks_.start(serve_kernel(connection, std::move(on_closed)));
    return std::move(ends->second);
  }

  Result<Fd> connect_with_handshake(std::shared_ptr<NbdExport> source) override {
    Result<std::pair<Fd, Fd>> ends = wide_socket_pair();
    if (!ends) return ends.error();
    Offer offer{.exports = exports_, .only = [source] { return OpenedExport(source); }};
    tasks_.start(serve_stand_in(add_connection(std::move(ends->first)), std::move(offer)));
    return std::move(ends->second);
  }

  Task<> stop() override { return wind_down(/*pausing=*/false); }
  Task<> pause() override { return wind_down(/*pausing=*/true); }
  std::vector<NbdSession> take_paused() override { return std::exchange(paused_, {}); }

  std::vector<ConnectedClient> clients() const override {
    std::vector<ConnectedClient> list;
    for (const Connection& connection : connections_) {
      if (!connection.peer || !connection.transmission) continue;
      const ConnectedClient client{*connection.peer, connection.source->name(),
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
  struct Listener {
    Fd socket;
    // Empty for one that leads to all exports.
    std::string only_key;
    bool closed = false;
  };

  struct Connection {
    Connection(EventLoop& loop, Fd socket) : channel(loop, std::move(socket)) {}

    Channel channel;
    // Nothing for a device's.
    std::optional<Peer> peer;
    // That of the listener whose limit it counts against.
    std::string only_key;
    std::shared_ptr<NbdExport> source;
    std::optional<Transmission> transmission;
  };
  using Place = std::list<Connection>::iterator;

  Result<std::pair<Fd, Fd>> wide_socket_pair() const {
    if (stopping_) return fail(Errc::stopping, "the array is stopping");
    Result<std::pair<Fd, Fd>> ends = socket_pair();
    if (!ends) return ends;
    widen_send_buffer(ends->first.get());
    widen_send_buffer(ends->second.get());
    return ends;
  }

  Place add_connection(Fd socket) {
    ++commons_.stats->connections;
    return connections_.emplace(connections_.end(), *loop_, std::move(socket));
  }

  void remove(Place connection) {
    --commons_.stats->connections;
    connections_.erase(connection);
  }

  void close_listener(Listener& listener) {
    listener.closed = true;
    loop_->cancel_io(listener.socket.get());
  }

  Task<> accept_clients(std::list<Listener>::iterator listener) {
    const bool tcp = local_port(listener->socket.get()) != 0;
    for (;;) {
      Fd socket = co_await next_connection(*loop_, listener->socket.get(), listener->closed);
      if (!socket || (listener->closed && !pausing_)) break;
      if (has_room(listener->only_key)) admit(std::move(socket), tcp, listener->only_key);
    }
    if (!stopping_) listeners_.erase(listener);
  }

  bool has_room(const std::string& only_key) {
    size_t clients = 0;
    std::set<std::string> keys;
    for (const Connection& connection : connections_) {
      if (!connection.peer || connection.only_key != only_key) continue;
      ++clients;
      if (connection.source) keys.insert(connection.source->key());
    }
    if (clients == 0) warned_of_limit_.erase(only_key);
    const size_t further = std::max<size_t>(keys.size(), 1) - 1;
    if (clients < options_.max_connections + further * options_.connections_per_export) return true;
    if (warned_of_limit_.insert(only_key).second) {
      log_warning("refusing NBD clients while {} are connected", clients);
    }
    return false;
  }

  void admit(Fd socket, bool tcp, const std::string& only_key) {
    if (tcp) {
      tune_tcp(socket.get());
    } else {
      widen_send_buffer(socket.get());
    }
    const Peer peer = peer_of(socket.get());
    Offer offer{
        .exports = exports_, .client = peer, .tls = tls_.get(), .tls_required = tls_ && tcp};
    if (!only_key.empty()) {
      offer.only = [this, only_key, peer] { return exports_->open_key(only_key, peer); };
    }
    const auto connection = add_connection(std::move(socket));
    connection->peer = peer;
    connection->only_key = only_key;
    tasks_.start(greet_client(connection, std::move(offer)));
  }

  Task<std::optional<NbdAgreement>> greet(Place connection, const Offer& offer) {
    const Runtime::TimerId deadline =
        loop_->after(options_.handshake_timeout, [connection] { connection->channel.abort(); });
    const std::optional<Negotiated> settled = co_await negotiate(connection->channel, offer);
    loop_->cancel(deadline);
    if (!settled) co_return std::nullopt;
    connection->source = settled->chosen;
    co_return settled->agreement;
  }

  Task<> greet_client(Place connection, Offer offer) {
    const std::optional<NbdAgreement> agreement = co_await greet(connection, offer);
    if (!agreement) co_return remove(connection);
    const std::vector<uint8_t> nothing;
    co_await serve_client(connection, *agreement, nothing);
  }

  Task<> serve_client(Place connection, NbdAgreement agreement, std::vector<uint8_t> received) {
    const bool between_requests =
        co_await transmit(*connection, agreement, received, /*resends=*/false);
    Channel& channel = connection->channel;
    if (pausing_ && between_requests && !channel.encrypted()) {
      const Bytes unread = connection->transmission->unread();
      paused_.push_back({channel.release_socket(),
                         agreement,
                         {unread.begin(), unread.end()},
                         connection->source->is_only_writer()});
      held_for_paused_.push_back(connection->source);
    } else if (pausing_ && (between_requests || channel.aborted())) {
      log_warning("the client {} must connect again: {}", connection->peer->title(),
                  channel.encrypted() ? "a connection with TLS cannot outlast a restart"
                                      : "a request of its did not end in time for the restart");
    }
    remove(connection);
  }

  Task<> serve_kernel(Place connection, std::function<void()> on_closed) {
    const NbdAgreement simple;
    co_await transmit(*connection, simple, Bytes(), /*resends=*/true);
    remove(connection);
    if (on_closed) on_closed();
  }

  Task<> serve_stand_in(Place connection, Offer offer) {
    const std::optional<NbdAgreement> agreement = co_await greet(connection, offer);
    if (agreement) co_await transmit(*connection, *agreement, Bytes(), /*resends=*/false);
    remove(connection);
  }

  Task<bool> transmit(Connection& connection, const NbdAgreement& agreement, Bytes received,
                      bool resends) {
    Transmission& transmission = connection.transmission.emplace(
        *loop_, commons_, *connection.source, connection.channel, agreement, received, resends);
    if (stopping_) transmission.drain();
    return transmission.run();
  }

  Task<> wind_down(bool pausing) {
    stopping_ = true;
    pausing_ = pausing;
    for (Listener& listener : listeners_) close_listener(listener);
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
  NbdExports* exports_;
  NbdServerOptions options_;
  std::unique_ptr<TlsCredentials> tls_;
  Commons commons_;
  std::list<Listener> listeners_;
  std::list<Connection> connections_;
  std::vector<NbdSession> paused_;
  std::vector<std::shared_ptr<NbdExport>> held_for_paused_;
  TaskGroup tasks_;
  Runtime::TimerId drain_timer_ = 0;
  // By Listener::only_key.
  std::set<std::string> warned_of_limit_;
  bool stopping_ = false;
  bool pausing_ = false;
};

}  // namespace
}  // namespace nmraid::nbd

namespace nmraid {

Result<std::unique_ptr<NbdServer>> NbdServer::create(EventLoop& loop, NbdExports& exports,
                                                     NbdServerOptions options) {
  auto tls = nbd::load_credentials(options.tls, options.tls_verify_peer);
  if (!tls) return tls.error();
  return std::unique_ptr<NbdServer>(
      std::make_unique<nbd::Server>(loop, exports, std::move(options), std::move(*tls)));
}

Status NbdServer::check_credentials(const TlsOptions& tls) {
  const auto loaded = nbd::load_credentials(tls, /*verify_peer=*/true);
  return loaded ? Status() : loaded.error();
}

}  // namespace nmraid
