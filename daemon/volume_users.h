#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "array/api/volumes.h"
#include "async/task.h"
#include "base/result.h"
#include "os/peer.h"

namespace nmraid {

// How a volume or a snapshot is reached, and by whom.
struct VolumeUse {
  // On the volume's own socket, if it has one.
  std::string uri;
  // Such as /dev/nmvol/tank/web. Empty when it is not attached.
  std::string device;
  std::vector<ConnectedClient> clients;
};

// What the commands need from those who serve the volumes.
class VolumeUsers {
 public:
  virtual ~VolumeUsers() = default;

  // Does no I/O, and is cheap enough to ask of every snapshot.
  virtual VolumeUse use_of(const VolumeName& name) const = 0;
  // `busy`, naming the device or a client, and the next step. It words a refusal: what keeps a
  // command away from a user who comes later is the engine.
  virtual Status check_unused(const VolumeName& name, bool with_snapshots) const = 0;
  // Whether this host has the group, and the daemon may give it a socket.
  virtual Task<Status> check_group(std::string group) = 0;
  // Await it after any command that creates, changes, renames or destroys something, and before the
  // reply. Sockets, writers, devices' sizes and links then follow. Returns warnings about `volume`,
  // by its present name.
  virtual Task<std::vector<std::string>> follow(std::string volume) = 0;
};

}  // namespace nmraid
