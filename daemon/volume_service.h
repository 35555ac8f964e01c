#pragma once

#include <memory>
#include <string>
#include <vector>

#include "array/api/engine.h"
#include "daemon/attached_volumes.h"
#include "daemon/group_sockets.h"
#include "daemon/open_volumes.h"
#include "daemon/volume_users.h"
#include "host/settings.h"
#include "nbd/server.h"

namespace nmraid {

// Serves an array's volumes and snapshots: over NBD, on their groups' sockets, and as devices.
class VolumeService final : public VolumeUsers {
 public:
  VolumeService(EventLoop& loop, Engine& engine, const std::string& array_name,
                const DaemonOptions& options);

  // Until this has succeeded, server() is null, and devices can only be cut off.
  Status open_server();

  VolumeUse use_of(const VolumeName& name) const override;
  Status check_unused(const VolumeName& name, bool with_snapshots) const override;
  Task<Status> check_group(std::string group) override;
  Task<std::vector<std::string>> follow(std::string volume) override;

  NbdServer* server() const { return server_.get(); }
  AttachedVolumes& devices() { return devices_; }
  const AttachedVolumes& devices() const { return devices_; }
  GroupSockets& group_sockets() { return group_sockets_; }
  const ClientStats& stats() const { return *stats_; }
  ArrayLayout layout() const;

 private:
  AttachOptions attach_options(const std::shared_ptr<NbdExport>& hold);
  std::vector<ConnectedClient> clients_of(const VolumeName& name) const;
  Error busy_error(const std::string& key, const VolumeName& name) const;

  EventLoop* loop_;
  Engine* engine_;
  std::string array_name_;
  const DaemonOptions* options_;
  std::string socket_path_;
  std::shared_ptr<ClientStats> stats_ = std::make_shared<ClientStats>();
  std::shared_ptr<Semaphore> ublk_memory_;
  OpenVolumes open_;
  std::unique_ptr<NbdServer> server_;
  GroupSockets group_sockets_;
  AttachedVolumes devices_;
};

}  // namespace nmraid
