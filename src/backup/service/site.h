#pragma once

#include <functional>
#include <optional>
#include <string>

#include "array/api/volumes.h"
#include "os/event_loop.h"

namespace nmraid::backup {

// What backups need from the daemon around them.
struct Site {
  EventLoop* loop = nullptr;
  Volumes* volumes = nullptr;
  std::string array, array_uuid;
  // `busy` while the volume has a client or a device.
  std::function<Status(const std::string& volume)> check_unused;
  // After a volume has come, gone or changed.
  std::function<Task<>(std::string volume)> follow;

  // "tank/web", or "tank/web@monday".
  std::string whole(const std::string& volume, const std::string& mark = "") const {
    return array + "/" + VolumeName{volume, mark}.text();
  }

  // For long work, during which a name may pass to another volume.
  Result<VolumeInfo> find(uint32_t id) const {
    for (const VolumeInfo& volume : volumes->list(false)) {
      if (volume.id == id) return volumes->find(volume.name);
    }
    return fail(Errc::not_found, "the volume was destroyed meanwhile");
  }
};

}  // namespace nmraid::backup
