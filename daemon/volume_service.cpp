#include "daemon/volume_service.h"

#include <algorithm>

#include "control/names.h"
#include "host/places.h"

namespace nmraid {

VolumeService::VolumeService(EventLoop& loop, Engine& engine, const std::string& array_name,
                             const DaemonOptions& options)
    : loop_(&loop),
      engine_(&engine),
      array_name_(array_name),
      options_(&options),
      socket_path_(run_file(array_name, "nbd")),
      // As much as one NBD connection may take.
      ublk_memory_(std::make_shared<Semaphore>(loop, MemoryPlan(options.memory).requests / 2)),
      open_(engine.volumes(), array_name),
      group_sockets_(loop, engine.volumes(), open_, array_name),
      devices_(loop, open_, {.array = array_name, .uuid = engine.status().uuid}, options.device,
               [this](const std::shared_ptr<NbdExport>& hold) { return attach_options(hold); }) {}

Status VolumeService::open_server() {
  const NbdServerOptions serving{.memory = MemoryPlan(options_->memory).requests,
                                 .tls = options_->tls,
                                 .tls_verify_peer = options_->tls_verify_peer,
                                 .stats = stats_};
  Result<std::unique_ptr<NbdServer>> server = NbdServer::create(*loop_, open_, serving);
  if (!server) return server.error();
  server_ = std::move(*server);
  return {};
}

AttachOptions VolumeService::attach_options(const std::shared_ptr<NbdExport>& hold) {
  const Error no_server = fail(Errc::stopping, "{} did not start", array_name_);
  const auto connect = [this, hold, no_server](std::function<void()> on_closed) -> Result<int> {
    if (!server_) return no_server;
    Result<Fd> socket = server_->connect_in_process(hold, std::move(on_closed));
    if (!socket) return socket.error();
    return socket->release();
  };
  const auto connect_with_handshake = [this, hold, no_server]() -> Result<Fd> {
    if (!server_) return no_server;
    return server_->connect_with_handshake(hold);
  };
  return {.layout = [this] { return layout(); },
          .request_memory = MemoryPlan(options_->memory).requests,
          .stats = stats_,
          .ublk_memory = ublk_memory_,
          .connect_with_handshake = connect_with_handshake,
          .connect = connect};
}

ArrayLayout VolumeService::layout() const {
  const ArrayStatus array = engine_->status();
  ArrayLayout layout{array.stripe_size, array.shape.data, {}};
  for (const MemberStatus& member : array.members) {
    if (!is_away(member.state)) layout.members.push_back(member.path);
  }
  return layout;
}

VolumeUse VolumeService::use_of(const VolumeName& name) const {
  const std::string own = name.mark.empty() ? group_sockets_.path_of(name.volume) : "";
  VolumeUse use{.uri = unix_socket_uri(open_.export_name(name), own.empty() ? socket_path_ : own)};
  for (const auto& [key, same] : open_.in_use(name, /*with_snapshots=*/false)) {
    const ServedVolume* served = devices_.find(key);
    if (served != nullptr && served->device() != nullptr) use.device = served->device()->path;
    use.clients = clients_of(name);
  }
  return use;
}

std::vector<ConnectedClient> VolumeService::clients_of(const VolumeName& name) const {
  std::vector<ConnectedClient> clients = server_->clients();
  std::erase_if(clients, [own = open_.export_name(name)](const ConnectedClient& client) {
    return client.export_name != own;
  });
  return clients;
}

Status VolumeService::check_unused(const VolumeName& name, bool with_snapshots) const {
  const std::map<std::string, VolumeName> used = open_.in_use(name, with_snapshots);
  if (used.empty()) return {};
  return busy_error(used.begin()->first, used.begin()->second);
}

Error VolumeService::busy_error(const std::string& key, const VolumeName& name) const {
  const std::string title = open_.export_name(name);
  if (const std::vector<ConnectedClient> clients = clients_of(name); !clients.empty()) {
    return fail(Errc::busy, "{} is in use by {}; end that first", title, clients[0].peer.title());
  }
  const ServedVolume* served = devices_.find(key);
  if (served == nullptr || !served->has_device()) {
    return fail(Errc::busy, "{} is in use by a device that is coming or going; try again", title);
  }
  if (served->device() == nullptr) {
    return fail(Errc::busy,
                "{0} is in use by a device that waits for a daemon; first run 'nmraid detach {0} "
                "--force'",
                title);
  }
  return fail(Errc::busy, "{0} is in use, attached as {1}; first run 'nmraid detach {0}'", title,
              served->device()->path);
}

Task<Status> VolumeService::check_group(std::string group) {
  if (group.empty()) co_return Status();
  const Result<gid_t> id = co_await usable_group(*loop_, group);
  if (!id) co_return id.error();
  co_return Status();
}

Task<std::vector<std::string>> VolumeService::follow(std::string volume) {
  open_.follow();
  co_await group_sockets_.follow(*server_);
  co_await devices_.follow();
  std::vector<std::string> warnings;
  for (const auto& [key, name] : open_.in_use({volume}, /*with_snapshots=*/true)) {
    if (const ServedVolume* served = devices_.find(key)) {
      std::ranges::copy(served->warnings(), std::back_inserter(warnings));
    }
  }
  const std::string problem = group_sockets_.problem_of(volume);
  if (!problem.empty()) warnings.push_back(problem);
  co_return warnings;
}

}  // namespace nmraid
