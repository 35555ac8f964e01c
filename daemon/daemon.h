#pragma once

#include <memory>
#include <optional>
#include <string>

#include "array/api/engine.h"
#include "backup/service/service.h"
#include "control/advice.h"
#include "control/alarms.h"
#include "control/commands.h"
#include "control/history.h"
#include "control/hook.h"
#include "control/server.h"
#include "daemon/cache_file.h"
#include "daemon/endpoints.h"
#include "daemon/guard_table_keeper.h"
#include "daemon/inheritance.h"
#include "daemon/member_watch.h"
#include "daemon/record_keeper.h"
#include "daemon/room_watch.h"
#include "daemon/volume_requests.h"
#include "daemon/volume_service.h"
#include "devices/member_opener.h"
#include "host/member_checks.h"
#include "host/name_lock.h"
#include "host/settings.h"

namespace nmraid {

// Ties one array to its sockets, its block devices and its observers, from start to stop.
//
// It is never destroyed: a request to a hung member cannot be taken back, so the process ends
// around it.
class Daemon {
 public:
  // What the daemon that takes over after a restart is given.
  struct Succession {
    DaemonArguments arguments;
    // Nothing for a release that cannot take sockets.
    std::optional<Inheritance> handover;
  };

  // `deadlock_warning` is given to whoever attaches the volume.
  Daemon(EventLoop& loop, DaemonArguments arguments, DaemonOptions options, NameLock lock,
         std::string deadlock_warning);

  // On failure, everything is let go again.
  Task<Status> start(std::optional<Inheritance> inherited);
  // Ends when the daemon has stopped, and has said so to those who asked.
  Task<Status> serve();

  // As the requests `stop` with force, and `restart`.
  void on_signal(bool restart);
  bool serving() const { return control_ != nullptr; }
  std::string status_line() const;
  const std::optional<Succession>& succession() const { return succession_; }

 private:
  // daemon.cpp: starting and stopping.
  Status open_network(bool restarted);
  Task<Status> start_engine();
  Status open_cache();
  // For a setting that this run cannot follow: the log and the status say why.
  void note_unmet(const std::string& problem);
  Task<Status> start_serving(std::optional<Inheritance> inherited);
  Task<> bring_up_devices();
  Task<> stop_clients();
  void close_exports();
  Task<> stop_array();
  Task<> stop_engine();
  Task<Status> stop(bool force);
  Task<Status> stopped();

  // restart.cpp: going on in a new daemon.
  Task<Status> restart();
  Task<> restart_for_signal();
  DaemonArguments successor_arguments() const;
  bool hands_over() const { return succession_ && succession_->handover; }
  void pack_handover();
  void unpack_listeners(Inheritance& inherited);
  void resume_clients(Inheritance inherited);
  void warn_of_device_settings() const;

  // backups.cpp: sessions of `send`, `receive`, `sync` and `schedule`.
  void start_backups();
  Task<> follow_backup(std::string volume);
  Task<std::string> answer(BackupRequest request);

  // requests.cpp: requests and events.
  Task<std::string> handle(Request request);
  Task<std::string> handle_monitor(Request request);
  Task<std::string> answer(StatusRequest request);
  Task<std::string> answer(EventsRequest request);
  Task<std::string> answer(HistoryRequest request);
  Task<std::string> answer(StopRequest request);
  Task<std::string> answer(RestartRequest request);
  Task<std::string> answer(AttachRequest request);
  Task<std::string> answer(DetachRequest request);
  Task<std::string> answer(ResizeRequest request);
  template <VolumeRequest One>
  Task<std::string> answer(One request);
  // The others concern the array alone.
  template <typename ArrayRequest>
  Task<std::string> answer(ArrayRequest request);
  Task<std::string> attach(VolumeName name, DeviceChoice choice);
  VolumeUsers& users() { return *service_; }
  const VolumeUsers& users() const { return *service_; }
  void on_event(const Event& event);
  void announce_start(bool last_daemon_killed);
  void announce_failed_start(const Error& cause);
  void record_command(EventKind kind, const std::string& text);
  Task<> follow_changes();
  Task<> remember_members(ArrayStatus array);

  EventLoop* loop_;
  DaemonArguments arguments_;
  DaemonOptions options_;
  NameLock lock_;
  std::string deadlock_warning_;

  MemberOpener opener_;
  ReuseGuard guarded_opener_;
  RecordKeeper record_{*loop_};
  Endpoints endpoints_;
  std::optional<CacheFile> cache_;
  std::vector<Advice> unmet_;
  std::optional<EventHook> hook_;
  EventHistory history_{*loop_, arguments_.name};
  Alarms alarms_;
  std::unique_ptr<Engine> engine_;
  // There from the moment that the engine is.
  std::optional<VolumeService> service_;
  std::optional<MemberWatch> member_watch_;
  std::optional<GuardTableKeeper> guard_tables_;
  std::optional<RoomWatch> room_watch_;
  std::optional<Commands> commands_;
  std::optional<VolumeRequests> volume_requests_;
  std::optional<backup::Service> backups_;
  std::optional<Acceptor> metrics_;
  std::unique_ptr<ControlServer> control_;
  std::unique_ptr<ControlServer> monitors_;

  // Events set this, and follow_changes() acts on it outside the engine's call.
  bool changed_ = true;
  bool resized_ = false;
  TaskGroup follower_;

  bool stopping_ = false;
  // Those whose connections the stop has closed.
  std::vector<ConnectedClient> cut_off_;
  // Set once the members are let go.
  std::optional<Status> outcome_;
  Status engine_outcome_ = Error{Errc::timeout, "the array did not stop in time"};
  Signal progress_;
  std::optional<Succession> succession_;
};

}  // namespace nmraid
