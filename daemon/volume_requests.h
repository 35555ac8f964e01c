#pragma once

#include <string>
#include <utility>

#include "array/api/engine.h"
#include "control/request.h"
#include "daemon/volume_users.h"
#include "host/json.h"

namespace nmraid {

// The requests about volumes and snapshots. `resize` and `locate` are among Commands.
class VolumeRequests {
 public:
  using Reply = Task<Result<Json>>;

  VolumeRequests(Runtime& runtime, Engine& engine, VolumeUsers& users, std::string array_name)
      : runtime_(&runtime), engine_(&engine), users_(&users), array_name_(std::move(array_name)) {}

  Reply run(ListRequest request);
  Reply run(CreateVolumeRequest request);
  Reply run(SetRequest request);
  Reply run(RenameRequest request);
  Reply run(DestroyRequest request);
  Reply run(SnapshotRequest request);
  Reply run(HoldRequest request);
  Reply run(ReleaseRequest request);
  Reply run(RollbackRequest request);
  Reply run(CloneRequest request);
  Reply run(FlattenRequest request);
  Reply run(DiffRequest request);

 private:
  enum class Kind : uint8_t { volume, mark, either };

  // The name in a field of a request. Refuses all names while the array's format has no volumes.
  Result<VolumeName> name_in(const std::string& text, Kind kind) const;
  Task<Result<VolumeChange>> change_for(SettingsWish wish);
  Result<std::vector<NewMark>> marks_for(const SnapshotRequest& request, Json& reply) const;
  Reply hold(std::string snapshot, bool held);
  // Lets sockets and devices follow a command on `volume`, and adds their warnings to `reply`.
  Reply followed(std::string volume, Json reply);
  // The same, with the volume as `list` shows it for a reply; or why the command has failed.
  Reply outcome(Status done, std::string volume);
  Volumes& volumes() const { return engine_->volumes(); }
  std::string whole(const VolumeName& name) const;

  Runtime* runtime_;
  Engine* engine_;
  VolumeUsers* users_;
  std::string array_name_;
};

Status check_format_has_volumes(const std::string& array_name, const Engine& engine);

Error half_received(const std::string& name);

template <typename One>
concept VolumeRequest = requires(VolumeRequests& commands, One request) { commands.run(request); };

}  // namespace nmraid
