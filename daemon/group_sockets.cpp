#include "daemon/group_sockets.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <utility>

#include "base/log.h"
#include "daemon/endpoints.h"
#include "host/places.h"
#include "host/volume_names.h"
#include "os/bounded_call.h"
#include "os/files.h"

namespace nmraid {
namespace {

// Groups may come from a server.
constexpr std::chrono::seconds kLongestGroupLookup{10};
constexpr std::string_view kSocketEnding = ".nbd";

bool same_purpose(const GroupSocket& one, const GroupSocket& other) {
  return one.key == other.key && one.group == other.group;
}

}  // namespace

Task<Result<gid_t>> usable_group(EventLoop& loop, std::string name) {
  const std::function<Result<gid_t>()> look = [name]() -> Result<gid_t> {
    const std::optional<gid_t> id = find_group(name);
    if (!id)
      return fail(Errc::not_found, "this host has no group '{}'; make it, or name another", name);
    if (!may_give_to(*id)) {
      return fail(Errc::refused,
                  "only a daemon that runs as root, or in the group '{}', can give that a socket",
                  name);
    }
    return *id;
  };
  const std::optional<Result<gid_t>> id = co_await bounded_call(loop, kLongestGroupLookup, look);
  if (id) co_return *id;
  co_return fail(Errc::timeout, "looking up the group '{}' takes too long; give its number", name);
}

GroupSockets::GroupSockets(EventLoop& loop, Volumes& volumes, const OpenVolumes& open,
                           std::string array_name)
    : loop_(&loop),
      volumes_(&volumes),
      open_volumes_(&open),
      array_name_(std::move(array_name)),
      folder_(run_file(array_name_, "sockets")),
      turn_(loop, 1) {}

Task<> GroupSockets::follow(NbdServer& server) {
  const auto turn = co_await turn_.acquire();
  if (closed_) co_return;
  std::map<std::string, GroupSocket> missing = wanted();
  close_unwanted(server, missing);
  std::map<std::string, Result<gid_t>> groups;
  std::map<std::string, std::string> problems;
  for (auto& entry : missing) {
    const std::string& volume = entry.first;
    const std::string name = entry.second.group;
    if (!groups.contains(name)) {
      const Result<gid_t> id = co_await usable_group(*loop_, name);
      if (closed_) co_return;
      groups.emplace(name, id);
    }
    const Result<gid_t>& group = groups.at(name);
    const Status opened = group ? open(server, std::move(entry.second), *group) : group.error();
    if (opened) continue;
    problems[volume] = fmt::format("{} has no socket of its own: {}",
                                   whole_name(array_name_, {volume}), opened.error().message);
    if (problems[volume] != problem_of(volume)) log_warning("{}", problems[volume]);
  }
  problems_ = std::move(problems);
}

std::map<std::string, GroupSocket> GroupSockets::wanted() const {
  std::map<std::string, GroupSocket> sockets;
  for (const VolumeInfo& volume : volumes_->list(/*with_marks=*/false)) {
    if (volume.settings.group.empty()) continue;
    sockets[volume.name] = {open_volumes_->key_of(volume), volume.name, volume.settings.group, {}};
  }
  return sockets;
}

// Leaves in `wanted` those that are not served yet, with the last daemon's listener if that fits.
void GroupSockets::close_unwanted(NbdServer& server, std::map<std::string, GroupSocket>& wanted) {
  for (auto one = sockets_.begin(); one != sockets_.end();) {
    const auto same = wanted.find(one->first);
    if (same != wanted.end() && same_purpose(same->second, one->second)) {
      wanted.erase(same);
      ++one;
    } else {
      server.stop_serving_only(one->second.key);
      one = sockets_.erase(one);
    }
  }
  for (GroupSocket& old : std::exchange(inherited_, {})) {
    const auto same = wanted.find(old.volume);
    if (same != wanted.end() && same_purpose(same->second, old)) same->second = std::move(old);
  }
  remove_unused_files(wanted);
}

Status GroupSockets::open(NbdServer& server, GroupSocket socket, gid_t group) {
  Status opened = check_name_part(socket.volume, "volume");
  if (opened) opened = make_directory(folder_);
  if (!opened) return opened;
  // Whatever the umask, the group must get through the folder.
  chmod(folder_.c_str(), 0755);
  opened = listen_at_path(path_for(socket.volume), group, socket.listener);
  if (!opened) return opened;
  // Our own descriptor keeps new clients waiting during a restart.
  server.serve_only(Fd(fcntl(socket.listener.get(), F_DUPFD_CLOEXEC, 0)), socket.key);
  GroupSocket& place = sockets_[socket.volume];
  place = std::move(socket);
  return {};
}

void GroupSockets::remove_unused_files(const std::map<std::string, GroupSocket>& coming) const {
  for (const std::string& file : list_directory(folder_)) {
    if (!file.ends_with(kSocketEnding)) continue;
    const std::string volume = file.substr(0, file.size() - kSocketEnding.size());
    const bool kept =
        sockets_.contains(volume) || (coming.contains(volume) && coming.at(volume).listener);
    if (!kept) unlink(path_for(volume).c_str());
  }
  rmdir(folder_.c_str());
}

std::vector<GroupSocket> GroupSockets::hand_over() {
  closed_ = true;
  std::vector<GroupSocket> all;
  all.reserve(sockets_.size());
  for (auto& [volume, socket] : sockets_) all.push_back(std::move(socket));
  return all;
}

void GroupSockets::close() {
  closed_ = true;
  inherited_.clear();
  sockets_.clear();
  remove_unused_files({});
}

std::string GroupSockets::path_for(const std::string& volume) const {
  return fmt::format("{}/{}{}", folder_, volume, kSocketEnding);
}

std::string GroupSockets::path_of(const std::string& volume) const {
  return sockets_.contains(volume) ? path_for(volume) : "";
}

std::string GroupSockets::problem_of(const std::string& volume) const {
  return problems_.contains(volume) ? problems_.at(volume) : "";
}

}  // namespace nmraid
