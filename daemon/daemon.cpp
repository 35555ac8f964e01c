#include "daemon/daemon.h"

#include <fcntl.h>
#include <unistd.h>

#include <algorithm>

#include "array/api/examine.h"
#include "async/ends_within.h"
#include "base/buffer_pool.h"
#include "base/log.h"
#include "control/metrics.h"
#include "control/names.h"
#include "daemon/service_manager.h"
#include "format/claim_offset.h"
#include "host/discovery.h"
#include "host/places.h"
#include "host/remembered.h"
#include "host/self_test.h"
#include "nmraid/control_client.h"

namespace nmraid {
namespace {

constexpr size_t kMaxMetricsConnections = 16;
// For clients, hooks and the like, which must not hold up a stop.
constexpr Duration kCourtesy = std::chrono::seconds(5);
// The engine bounds its own stop. This is for the case that it does not.
constexpr Duration kLongestStop = std::chrono::minutes(9);

std::vector<std::string> unreachable_servers(const MemberPaths& found,
                                             const std::vector<Candidate>& opened) {
  std::vector<std::string> uris = found.unreachable;
  for (const std::string& path : found.paths) {
    if (is_nbd_uri(path) && std::ranges::count(opened, path, &Candidate::path) == 0)
      uris.push_back(path);
  }
  return uris;
}

}  // namespace

Daemon::Daemon(EventLoop& loop, DaemonArguments arguments, DaemonOptions options, NameLock lock,
               std::string deadlock_warning)
    : loop_(&loop),
      arguments_(std::move(arguments)),
      options_(std::move(options)),
      lock_(std::move(lock)),
      deadlock_warning_(std::move(deadlock_warning)),
      opener_(loop,
              {.read_only = options_.read_only, .claim_offset = kClaimOffset, .tls = options_.tls}),
      guarded_opener_(loop, opener_, options_.member_timeout),
      follower_(loop),
      progress_(loop) {
  feed_watchdog(loop, [this] {
    if (serving() && !stopping_) notify_status(engine_->status());
  });
  if (options_.hook.empty()) return;
  hook_.emplace(loop, options_.hook, arguments_.name);
  if (access(options_.hook.c_str(), X_OK) != 0) {
    log_warning("{}",
                errno_error(errno, "nobody will be told of events: " + options_.hook).message);
  }
}

Task<Status> Daemon::start(std::optional<Inheritance> inherited) {
  if (inherited) unpack_listeners(*inherited);
  const bool last_daemon_killed = Endpoints::left_behind(arguments_.name);
  endpoints_.remove_local(arguments_.name);
  Status started = self_test();
  if (started) started = open_network(inherited.has_value());
  if (started) started = co_await start_engine();
  if (started) announce_start(last_daemon_killed);
  if (started) started = co_await start_serving(std::move(inherited));
  if (!started) {
    stopping_ = true;
    announce_failed_start(started.error());
    // After a clean stop, the next daemon would not know to make a waiting device fail.
    if (engine_ && engine_->writes_may_be_lost()) co_await bring_up_devices();
    co_await stop_array();
    if (hook_) co_await ends_within(*loop_, kCourtesy, hook_->drain());
    co_return started;
  }
  const ArrayStatus array = engine_->status();
  log_info("serving {} ({}) at {}", array.name, summary(array), export_uri(array.name));
  notify_status(array);
  notify_ready();
  co_return started;
}

// Nobody's data depends on the metrics, and a restart that has begun must not end in a stop.
Status Daemon::open_network(bool restarted) {
  if (Status chosen = endpoints_.choose_groups(options_); !chosen) return chosen;
  if (Status open = endpoints_.open_tcp_export(options_.listen); !open) {
    if (!restarted) return open;
    note_unmet(open.error().message + "; to serve NBD over TCP again, mend that and restart");
  }
  if (const Status open = endpoints_.open_metrics(options_.metrics); !open) {
    note_unmet(fmt::format(
        "there are no metrics: {}; free that address or give --metrics another, and restart",
        open.error().message));
  }
  return {};
}

Task<Status> Daemon::start_engine() {
  const std::string& name = arguments_.name;
  const Result<MemberPaths> found = co_await find_members(*loop_, name, options_);
  if (!found) co_return found.error();
  std::vector<std::string> silent = found->silent;
  Result<std::vector<Candidate>> candidates =
      co_await open_members(*loop_, opener_, name, options_.tls, found->paths, &silent);
  if (!candidates) co_return candidates.error();
  if (!options_.read_only) {
    *candidates = co_await leave_out_reused(*loop_, *candidates, options_.member_timeout, &silent);
  }

  ArrayOptions array{.name = name,
                     .uuid = found->uuid,
                     .read_only = options_.read_only,
                     .force = arguments_.force,
                     .discard = options_.discard,
                     .memory = options_.memory,
                     .member_timeout = options_.member_timeout,
                     .on_event = [this](const Event& event) { on_event(event); }};
  array.unreachable = unreachable_servers(*found, *candidates);
  array.silent = std::move(silent);
  if (options_.member_timeout_given) array.longest_wait = options_.member_timeout;
  array.recall = [this](const std::string& uuid) { return record_.recall(uuid); };
  array.remember = [this](RunRecord run) { return record_.remember(std::move(run)); };
  // A config file was written for our own array, whatever lies at its paths today.
  if (array.uuid.empty() && arguments_.members.empty()) array.uuid = recall(name).uuid;
  fit_buffer_pool_to(options_.memory);
  if (const Status opened = open_cache(); !opened) co_return opened;
  if (cache_) array.cache_memory = cache_->memory();
  Result<std::unique_ptr<Engine>> engine =
      co_await Engine::start(*loop_, guarded_opener_, std::move(array), std::move(*candidates));
  if (!engine) co_return engine.error();
  engine_ = std::move(*engine);
  service_.emplace(*loop_, *engine_, name, options_).devices().hold_recorded();
  co_return Status();
}

Status Daemon::open_cache() {
  const std::string& name = arguments_.name;
  if (options_.read_only) {
    if (CacheFile::exists(name)) {
      log_warning(
          "the last daemon left writes that it had not flushed; a writable start shows them");
    }
    return {};
  }
  const uint64_t size = MemoryPlan(options_.memory).write_cache;
  Result<CacheFile> cache = CacheFile::open(name, size);
  if (!cache && cache.error().code == Errc::busy) return cache.error();
  if (!cache) {
    note_unmet(
        fmt::format("{}; writes not yet flushed will not outlive a killed daemon; make {} "
                    "of room in /dev/shm or lower --memory, and restart",
                    cache.error().message, format_size(size)));
    return {};
  }
  cache_.emplace(std::move(*cache)).fault_in(*loop_);
  if (const uint64_t found = cache_->memory().size(); found != size) {
    note_unmet(fmt::format("the write cache has {}, not the {} that --memory allows, {}",
                           format_size(found), format_size(size),
                           cache_->inherited()
                               ? "since it is the last daemon's; restart to change that"
                               : "so that the run directory does not fill up; enlarge that or "
                                 "lower --memory, and restart"));
  }
  return {};
}

void Daemon::note_unmet(const std::string& problem) {
  log_warning("{}", problem);
  unmet_.push_back({problem, "nmraid restart " + arguments_.name});
}

Task<Status> Daemon::start_serving(std::optional<Inheritance> inherited) {
  const std::string& name = arguments_.name;
  if (Status opened = service_->open_server(); !opened) co_return opened;
  NbdServer& server = *service_->server();
  if (Status listening = endpoints_.open_local(name); !listening) co_return listening;
  if (inherited) resume_clients(std::move(*inherited));
  // Our own descriptors keep new clients waiting during a restart.
  for (const Fd* listener : {&endpoints_.local_export, &endpoints_.tcp_export}) {
    if (*listener) server.serve(Fd(fcntl(listener->get(), F_DUPFD_CLOEXEC, 0)));
  }
  co_await service_->group_sockets().follow(server);
  if (endpoints_.metrics) {
    const auto page = [this] {
      std::map<std::string, backup::ScheduleState> schedules;
      if (backups_) schedules = backups_->scheduler().states();
      return format_metrics(engine_->status(), engine_->volumes().list(false),
                            engine_->volumes().space(), service_->stats(), alarms_.raised(),
                            schedules);
    };
    metrics_.emplace(*loop_, std::move(endpoints_.metrics), kMaxMetricsConnections,
                     "HTTP/1.1 503 Service Unavailable\r\nContent-Length: 0\r\n\r\n",
                     [this, page](int socket) { return serve_metrics(*loop_, socket, page); });
  }
  co_await bring_up_devices();
  warn_of_device_settings();
  member_watch_.emplace(*loop_, *engine_);
  guard_tables_.emplace(*loop_, *engine_);
  follower_.start(follow_changes());
  co_await ends_within(*loop_, kCourtesy, follower_.join());
  commands_.emplace(*loop_, *engine_, opener_, options_);
  volume_requests_.emplace(*loop_, *engine_, users(), name);
  room_watch_.emplace(*loop_, *engine_, name, [this](const Event& event) { on_event(event); })
      .look();
  control_ = std::make_unique<ControlServer>(
      *loop_, std::move(endpoints_.control), endpoints_.group,
      [this](Request request) { return handle(std::move(request)); });
  start_backups();
  if (endpoints_.monitor) {
    monitors_ = std::make_unique<ControlServer>(
        *loop_, std::move(endpoints_.monitor), endpoints_.monitor_group,
        [this](Request request) { return handle_monitor(std::move(request)); });
  }
  co_return Status();
}

// The exports work without devices, so trouble here is logged, and the daemon goes on.
Task<> Daemon::bring_up_devices() {
  const bool read_only = engine_->status().read_only;
  const bool resumed =
      co_await service_->devices().resume(engine_->writes_may_be_lost(), read_only);
  const VolumeName first{std::string(kMainVolume)};
  const DeviceChoice as_configured;
  if (resumed && options_.attach && !stopping_) co_await attach(first, as_configured);
}

Task<Status> Daemon::serve() {
  while (!stopping_) co_await progress_.wait();
  notify_stopping(succession_.has_value());
  co_await stop_array();
  progress_.notify();
  co_await ends_within(*loop_, kCourtesy, control_->stop());
  if (monitors_) co_await ends_within(*loop_, kCourtesy, monitors_->stop());
  co_await ends_within(*loop_, kCourtesy, history_.drain());
  if (hook_) co_await ends_within(*loop_, kCourtesy, hook_->drain());
  co_return *outcome_;
}

Task<> Daemon::stop_clients() {
  // Requests under way may be waiting for a hung member, which the engine fails after its timeout.
  const Duration patience = options_.member_timeout + kCourtesy;
  if (service_) co_await ends_within(*loop_, 2 * patience, service_->devices().leave());
  NbdServer* server = service_ ? service_->server() : nullptr;
  if (hands_over()) {
    co_await ends_within(*loop_, patience + NbdServerOptions().pause_timeout, server->pause());
    co_return;
  }
  close_exports();
  if (server == nullptr) co_return;
  cut_off_ = server->clients();
  for (const ConnectedClient& client : cut_off_) {
    log_warning("the client {} is cut off", client.peer.title());
  }
  co_await ends_within(*loop_, patience, server->stop());
}

void Daemon::close_exports() {
  endpoints_.close_exports();
  if (service_) service_->group_sockets().close();
}

Task<> Daemon::stop_array() {
  if (engine_) engine_->hurry(true);
  if (room_watch_) room_watch_->stop();
  if (backups_) co_await ends_within(*loop_, kCourtesy, backups_->stop());
  co_await stop_clients();
  if (metrics_) co_await ends_within(*loop_, kCourtesy, metrics_->stop());
  co_await ends_within(*loop_, kCourtesy, follower_.join());
  if (guard_tables_) co_await ends_within(*loop_, kCourtesy / 5, guard_tables_->settle());
  // What an earlier daemon left in the cache is on the members only after a writable run.
  const bool writable = engine_ && !engine_->status().read_only;
  if (engine_) co_await ends_within(*loop_, kLongestStop, stop_engine());
  // A member may have dropped out during the last writes.
  co_await ends_within(*loop_, kCourtesy, follower_.join());
  co_await ends_within(*loop_, kCourtesy, record_.settle());
  co_await opener_.settle();
  co_await ends_within(*loop_, kCourtesy, history_.drain());
  const bool clean = !engine_ || engine_outcome_;
  if (cache_ && clean && (writable || !cache_->inherited())) cache_->remove();
  // A stop may have overtaken the restart.
  if (!hands_over()) close_exports();
  endpoints_.remove_local(arguments_.name);
  if (hands_over()) pack_handover();
  if (!succession_) unlink(run_file(arguments_.name, "start").c_str());
  lock_.release();
  outcome_ = engine_outcome_;
}

Task<> Daemon::stop_engine() {
  if (member_watch_) member_watch_->update({});
  if (succession_) {
    engine_outcome_ = co_await engine_->hand_over();
  } else {
    engine_outcome_ = co_await engine_->stop();
  }
  if (engine_outcome_) {
    log_info("stopped {}", arguments_.name);
  } else if (cache_) {
    engine_outcome_ = fail(engine_outcome_.error().code,
                           "{}; the next start on this host, before a reboot, takes over the "
                           "writes that are left, unless another host has served the array",
                           engine_outcome_.error().message);
  }
}

Task<Status> Daemon::stopped() {
  stopping_ = true;
  progress_.notify();
  while (!outcome_) co_await progress_.wait();
  co_return *outcome_;
}

Task<Status> Daemon::stop(bool force) {
  if (!stopping_) {
    engine_->hurry(true);
    const Status detached = co_await service_->devices().detach_all();
    engine_->hurry(stopping_);
    if (!detached && !force) co_return detached;
  }
  succession_.reset();
  co_return co_await stopped();
}

void Daemon::on_signal(bool restart) {
  if (restart) {
    spawn(restart_for_signal());
    return;
  }
  succession_.reset();
  stopping_ = true;
  progress_.notify();
}

}  // namespace nmraid
