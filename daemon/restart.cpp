// The part of Daemon that restarts it. For clients that is a pause:
//   1. The old daemon goes on serving while it checks that a new one could.
//   2. It pauses the NBD connections between two requests, and hands the array over.
//   3. It executes the program again, with the sockets left open.
//   4. The new daemon goes on with those connections, unless a write that they were told of may be
//      lost. A client would otherwise take its next flush to cover that write.

#include <algorithm>

#include "base/log.h"
#include "daemon/daemon.h"
#include "daemon/preflight.h"
#include "os/socket.h"

namespace nmraid {

Task<Status> Daemon::restart() {
  DaemonArguments trial = successor_arguments();
  trial.check_restart = endpoints_.export_address + "," + endpoints_.metrics_address;
  const Result<NextDaemon> successor = co_await check_successor(*loop_, trial);
  Status ready = successor ? Status() : successor.error();
  if (ready) ready = co_await check_enough_members(*loop_, engine_->status(), options_.tls);
  if (ready) ready = co_await check_none_hangs(opener_, options_.member_timeout);
  if (ready) ready = co_await service_->devices().check_may_pause();
  if (stopping_) co_return fail(Errc::stopping, "{} is stopping", arguments_.name);
  if (!ready) {
    co_return fail(ready.error().code, "{}; {} goes on as it was, so try again once that is mended",
                   ready.error().message, arguments_.name);
  }
  succession_ = Succession{successor_arguments(), {}};
  if (*successor == NextDaemon::takes_sockets) succession_->handover.emplace();
  // What a failed stop leaves in the cache, the successor takes over.
  static_cast<void>(co_await stopped());
  co_return Status();
}

Task<> Daemon::restart_for_signal() {
  const Status restarted = co_await restart();
  if (!restarted) log_error("cannot restart: {}", restarted.error().message);
}

DaemonArguments Daemon::successor_arguments() const {
  DaemonArguments next{
      .name = arguments_.name, .config = arguments_.config, .settings = arguments_.settings};
  next.settings["wait"] = "0";
  next.settings["attach"] = "false";
  const ArrayStatus array = engine_->status();
  for (const MemberStatus& member : array.members) {
    if (restart_looks_for(member, array)) next.members.push_back(member.path);
  }
  return next;
}

void Daemon::pack_handover() {
  Endpoints& own = endpoints_;
  succession_->handover = Inheritance{engine_->status().uuid,
                                      options_.listen,
                                      std::move(own.local_export),
                                      std::move(own.tcp_export),
                                      service_->server()->take_paused(),
                                      service_->group_sockets().hand_over()};
}

void Daemon::unpack_listeners(Inheritance& inherited) {
  endpoints_.local_export = std::move(inherited.local_listener);
  if (inherited.listen == options_.listen)
    endpoints_.tcp_export = std::move(inherited.tcp_listener);
  inherited.tcp_listener.reset();
}

void Daemon::resume_clients(Inheritance inherited) {
  const bool same_array = inherited.array_uuid == engine_->status().uuid;
  const bool intact = same_array && !engine_->writes_may_be_lost();
  if (same_array) service_->group_sockets().inherit(std::move(inherited.group_sockets));
  std::ranges::partition(inherited.sessions, &NbdSession::only_writer);
  for (NbdSession& session : inherited.sessions) {
    const Peer peer = peer_of(session.socket.get());
    Status resumed;
    if (!intact) {
      resumed = fail(Errc::io, "writes that it had not flushed may be lost");
    } else if (local_port(session.socket.get()) != 0 && inherited.listen != options_.listen) {
      resumed = fail(Errc::refused, "--listen has changed");
    } else {
      resumed = service_->server()->resume(std::move(session));
    }
    if (resumed) continue;
    log_warning("the client {} must connect again: {}", peer.title(), resumed.error().message);
  }
}

// A restart takes the device over as it is.
void Daemon::warn_of_device_settings() const {
  const std::string& name = arguments_.name;
  const auto attach = options_.configured.find("attach");
  const ServedVolume* first = service_->devices().find(name);
  if (const auto difference =
          first != nullptr ? first->difference_from(options_.device) : std::nullopt) {
    log_warning("{1}; to change that, run 'nmraid detach {0}' and 'nmraid attach {0}'", name,
                *difference);
  } else if (first == nullptr && !options_.attach && attach != options_.configured.end() &&
             attach->second == "true") {
    log_warning("the config file's attach does not apply to this run; use 'nmraid attach {}'",
                name);
  }
}

}  // namespace nmraid
