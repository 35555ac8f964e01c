// The part of Daemon that connects it to backups.

#include <nlohmann/json.hpp>

#include "daemon/daemon.h"
#include "host/volume_names.h"

namespace nmraid {

void Daemon::start_backups() {
  backups_.emplace(
      backup::Site{
          .loop = loop_,
          .volumes = &engine_->volumes(),
          .array = arguments_.name,
          .array_uuid = engine_->status().uuid,
          .check_unused =
              [this](const std::string& volume) {
                return users().check_unused({volume}, /*with_snapshots=*/false);
              },
          .follow = [this](std::string volume) { return follow_backup(std::move(volume)); }},
      [this](const Event& event) { on_event(event); });
  control_->on_backup([this](Fd socket, const BackupRequest& request) {
    backups_->serve(std::move(socket), {request.volume, request.remote, request.append_only});
  });
}

Task<> Daemon::follow_backup(std::string volume) {
  room_watch_->look();
  co_await users().follow(volume);
}

Task<std::string> Daemon::answer(BackupRequest request) {
  Status ready = check_name_part(request.volume, "volume");
  if (ready) ready = check_format_has_volumes(arguments_.name, *engine_);
  if (ready) ready = backups_->check_room();
  if (!ready) co_return error_line(ready.error());
  const VolumeName name{request.volume};
  const Json reply = {{"protocol", 1}, {"attached", !users().use_of(name).device.empty()}};
  co_return to_line(reply);
}

}  // namespace nmraid
