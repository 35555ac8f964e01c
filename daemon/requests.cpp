// The part of Daemon that answers requests and passes events on.

#include <unistd.h>

#include <algorithm>
#include <nlohmann/json.hpp>

#include "backup/service/notes.h"
#include "base/log.h"
#include "control/names.h"
#include "control/status_json.h"
#include "control/volume_advice.h"
#include "daemon/daemon.h"
#include "daemon/service_manager.h"
#include "daemon/volume_json.h"
#include "host/places.h"
#include "host/refused_start.h"
#include "host/remembered.h"
#include "host/volume_names.h"

namespace nmraid {
namespace {

std::string reply_of(const Status& status, const std::string& array_name) {
  return status ? to_line(Json{{"name", array_name}}) : error_line(status.error());
}

std::string stopping_line(const std::string& array_name) {
  return error_line(fail(Errc::stopping, "{} is stopping", array_name));
}

std::string device_reply(const AttachedDevice& device, bool snapshot, const MkfsOptions& mkfs,
                         const std::string& deadlock_warning) {
  Json warnings = Json::array();
  for (const std::string& warning : {device.notice, deadlock_warning}) {
    if (warning.empty()) continue;
    log_warning("{}", warning);
    warnings.push_back(warning);
  }
  // A snapshot's log cannot be replayed, and its file system has the UUID of the volume's.
  const Json mount = {{"ext4", "ro,noload"}, {"xfs", "ro,norecovery,nouuid"}};
  return to_line(
      Json{{"device", device.path},
           {"node", device.node},
           {"driver", device.driver},
           {"sector_size", device.sector_size},
           {"read_only", device.read_only},
           {"hide_contents", device.hide_contents},
           {"mkfs_options", snapshot ? Json() : Json{{"ext4", mkfs.ext4}, {"xfs", mkfs.xfs}}},
           {"mount_options", snapshot ? mount : Json()},
           {"warnings", warnings}});
}

// While a member is away, a path that was known before may be where it comes back.
void store_hint(const ArrayStatus& array) {
  Remembered hint{array.uuid, {}};
  const auto add = [&](const std::string& path) {
    if (!path.empty() && std::ranges::count(hint.members, path) == 0) hint.members.push_back(path);
  };
  bool incomplete = false;
  for (const MemberStatus& member : array.members) {
    incomplete = incomplete || member.state == MemberState::missing;
    add(member.path);
  }
  if (const Remembered old = recall(array.name); incomplete && old.uuid == array.uuid) {
    std::ranges::for_each(old.members, add);
  }
  remember(array.name, hint);
}

}  // namespace

std::string Daemon::status_line() const {
  const ServiceStatus service{.pid = getpid(),
                              .uri = export_uri(arguments_.name),
                              .listen = endpoints_.export_address,
                              .metrics = endpoints_.metrics_address,
                              .device = users().use_of({std::string(kMainVolume)}).device,
                              .clients = service_->server()->clients(),
                              .advice = unmet_};
  Json status = status_json(engine_->status(), service);
  put_capacity(status, engine_->capacity());
  status["alarms"] = alarms_json(alarms_.raised());
  const std::vector<VolumeInfo> volumes = engine_->volumes().list(false);
  put_volume_state(status, arguments_.name, volumes, engine_->volumes().space());
  Json& entries = status["volumes"] = Json::array();
  for (const VolumeInfo& volume : volumes) {
    entries.push_back(volume_entry(arguments_.name, volume, users()));
  }
  return to_line(status);
}

template <VolumeRequest One>
Task<std::string> Daemon::answer(One request) {
  const Result<Json> reply = co_await volume_requests_->run(request);
  co_return reply ? to_line(*reply) : error_line(reply.error());
}

template <typename ArrayRequest>
Task<std::string> Daemon::answer(ArrayRequest request) {
  // These may free a disk's ends for its partition table.
  bool frees_ends = std::is_same_v<ArrayRequest, UpgradeRequest>;
  if constexpr (requires { request.force; }) frees_ends = request.force;
  if constexpr (requires { request.path; }) {
    const Status other = co_await service_->devices().check_apart_from(request.path);
    if (stopping_) co_return stopping_line(arguments_.name);
    if (!other) co_return error_line(other.error());
  }
  const Result<Json> reply = co_await commands_->run(request);
  // Whoever asked may count on a new member being remembered.
  co_await follower_.join();
  if constexpr (std::is_same_v<ArrayRequest, ClearRequest>) {
    if (reply && !request.member.given()) alarms_.clear();
  }
  if (!stopping_ && frees_ends) guard_tables_->update();
  co_return reply ? to_line(*reply) : error_line(reply.error());
}

Task<std::string> Daemon::handle(Request request) {
  if (stopping_ && !std::holds_alternative<StopRequest>(request)) {
    co_return stopping_line(arguments_.name);
  }
  const bool recorded = is_admins_change(request);
  if (recorded) record_command(EventKind::command, to_words(request));
  Task<std::string> answered = std::visit([this](const auto& one) { return answer(one); }, request);
  std::string reply = co_await std::move(answered);
  if (recorded) room_watch_->look();
  const Result<Json> object = recorded ? parse_object(reply) : Json::object();
  if (const auto error = object ? error_in(*object) : std::nullopt) {
    record_command(EventKind::command_failed, to_words(request) + ": " + error->message);
  }
  co_return reply;
}

Task<std::string> Daemon::handle_monitor(Request request) {
  if (std::holds_alternative<StatusRequest>(request)) co_return co_await handle(request);
  co_return error_line(fail(Errc::refused, "this socket only gives the status"));
}

Task<std::string> Daemon::answer(StatusRequest /*request*/) {
  co_return status_line();
}

Task<std::string> Daemon::answer(EventsRequest /*request*/) {
  co_return std::string(ControlServer::kFollowing);
}

Task<std::string> Daemon::answer(HistoryRequest /*request*/) {
  return history_.reply();
}

Task<std::string> Daemon::answer(StopRequest request) {
  const Status ended = co_await stop(request.force);
  if (!ended) co_return error_line(ended.error());
  co_return to_line(Json{{"name", arguments_.name}, {"clients", clients_json(cut_off_)}});
}

Task<std::string> Daemon::answer(RestartRequest /*request*/) {
  co_return reply_of(co_await restart(), arguments_.name);
}

Task<std::string> Daemon::answer(AttachRequest request) {
  const Result<VolumeName> name = parse_volume_name(request.volume);
  if (!name) co_return error_line(name.error());
  const DeviceChoice choice{request.driver, request.sector_size.value_or(0), request.hide_contents};
  co_return co_await attach(*name, choice);
}

Task<std::string> Daemon::answer(DetachRequest request) {
  const Result<VolumeName> name = parse_volume_name(request.volume);
  if (!name) co_return error_line(name.error());
  const Status detached = co_await service_->devices().detach(*name, request.force);
  co_return reply_of(detached,
                     request.volume.empty() ? arguments_.name : whole_name(arguments_.name, *name));
}

Task<std::string> Daemon::answer(ResizeRequest request) {
  const VolumeName name{request.volume.empty() ? std::string(kMainVolume) : request.volume};
  const Result<VolumeInfo> before = engine_->volumes().find(name.volume);
  if (before && backup::is_being_received(*before)) {
    co_return error_line(half_received(whole_name(arguments_.name, name)));
  }
  Result<Json> reply = co_await commands_->run(request);
  // Whoever asked may count on the device's new size.
  co_await follower_.join();
  if (!reply) co_return error_line(reply.error());
  const std::vector<std::string> warnings = co_await users().follow(name.volume);
  for (const std::string& warning : warnings) (*reply)["warnings"].push_back(warning);
  if (before && reply->at("size") < before->size &&
      !users().check_unused(name, /*with_snapshots=*/false)) {
    (*reply)["warnings"].push_back(
        "the volume has shrunk while clients are connected; one that still uses the old size gets "
        "errors past the new end, so reconnect it");
  }
  co_return to_line(*reply);
}

Task<std::string> Daemon::attach(VolumeName name, DeviceChoice choice) {
  const Result<AttachedDevice> device = co_await service_->devices().attach(name, choice);
  if (!device) co_return error_line(device.error());
  co_return device_reply(*device, !name.mark.empty(), mkfs_options(service_->layout()),
                         deadlock_warning_);
}

void Daemon::on_event(const Event& event) {
  const std::string line = event_line(event, arguments_.name, loop_->unix_seconds());
  history_.record(line);
  alarms_.note(event, loop_->unix_seconds());
  if (control_) control_->publish(line);
  if (hook_) hook_->notify(event, line);
  changed_ = true;
  if (event.kind == EventKind::resized) resized_ = true;
  if (member_watch_ && follower_.running() == 0) follower_.start(follow_changes());
}

void Daemon::announce_start(bool last_daemon_killed) {
  forget_refused_start(arguments_.name);
  record_command(EventKind::command, fmt::format("start{}{}", arguments_.force ? " force" : "",
                                                 options_.read_only ? " read-only" : ""));
  const Alarms::LastRun last_run{last_daemon_killed, engine_->writes_may_be_lost()};
  for (const Event& event : alarms_.at_start(engine_->status(), last_run)) on_event(event);
  if (const auto loss = loss_beyond_main(arguments_.name, engine_->volumes().list(false))) {
    on_event(*loss);
  }
}

void Daemon::announce_failed_start(const Error& cause) {
  const bool known = record_refused_start(arguments_.name, cause);
  if (known || hook_) on_event({EventKind::start_failed, "the start failed: " + cause.message});
}

void Daemon::record_command(EventKind kind, const std::string& text) {
  history_.record(event_line({kind, text}, arguments_.name, loop_->unix_seconds()));
}

Task<> Daemon::follow_changes() {
  co_await yield(*loop_);
  while (std::exchange(changed_, false)) {
    const ArrayStatus array = engine_->status();
    for (const Event& event : alarms_.since_last_look(array)) on_event(event);
    if (!stopping_) {
      member_watch_->update(array);
      guard_tables_->update();
      notify_status(array);
    }
    co_await remember_members(array);
    if (!stopping_ && std::exchange(resized_, false)) co_await service_->devices().follow();
  }
}

Task<> Daemon::remember_members(ArrayStatus array) {
  record_.note_disks(array);
  const Runtime::Callback store = [&] { store_hint(array); };
  co_await loop_->run_blocking(store);
  co_await record_.settle();
}

}  // namespace nmraid
