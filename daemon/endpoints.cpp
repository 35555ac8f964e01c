#include "daemon/endpoints.h"

#include <grp.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>

#include "base/log.h"
#include "base/text.h"
#include "daemon/service_manager.h"
#include "host/places.h"
#include "os/socket.h"

namespace nmraid {
namespace {

// Enough for a group with thousands of members.
constexpr size_t kGroupEntrySize = kMiB;

Status choose_group(const char* option, const std::string& name, std::optional<gid_t>& id) {
  if (name.empty()) return {};
  id = find_group(name);
  if (id) return {};
  return fail(Errc::not_found, "{}: this host has no group '{}'", option, name);
}

Result<Fd> listen_at_address(const std::string& address) {
  Result<Fd> listener = listen_tcp(address);
  // At boot an address may come after network-online.target, and the volume must not depend on it.
  if (listener || !under_service_manager()) return listener;
  Result<Fd> patient = listen_tcp(address, /*may_come_later=*/true);
  if (patient)
    log_warning("{}; it will answer once this host has that address", listener.error().message);
  return patient;
}

std::string with_port(const std::string& address, uint16_t port) {
  return fmt::format("{}:{}", address.substr(0, address.rfind(':')), port);
}

Status open_tcp(const std::string& asked, Fd& socket, std::string& address) {
  if (asked.empty()) return {};
  if (!socket) {
    Result<Fd> listener = listen_at_address(asked);
    if (!listener) return listener.error();
    socket = std::move(*listener);
  }
  address = with_port(asked, local_port(socket.get()));
  return {};
}

bool is_socket(const std::string& path) {
  struct stat found{};
  return lstat(path.c_str(), &found) == 0 && S_ISSOCK(found.st_mode);
}

}  // namespace

std::optional<gid_t> find_group(const std::string& name) {
  std::vector<char> text(kGroupEntrySize);
  group entry{};
  group* found = nullptr;
  getgrnam_r(name.c_str(), &entry, text.data(), text.size(), &found);
  return found != nullptr ? found->gr_gid : parse_number<gid_t>(name);
}

bool may_give_to(gid_t group) {
  const Fd file(memfd_create("group", MFD_CLOEXEC));
  return !file || fchown(file.get(), -1, group) == 0;
}

Status listen_at_path(const std::string& path, std::optional<gid_t> group, Fd& socket) {
  if (socket && is_socket(path)) {
    // The last daemon may have had a group.
    if (!group) chmod(path.c_str(), 0600);
  } else {
    Result<Fd> listener = listen_unix(path);
    if (!listener) return listener.error();
    socket = std::move(*listener);
  }
  if (group && (chown(path.c_str(), -1, *group) != 0 || chmod(path.c_str(), 0660) != 0)) {
    return errno_error(errno, "cannot open " + path + " to the group");
  }
  return {};
}

Status Endpoints::check(const DaemonOptions& options,
                        const std::vector<std::string>& own_addresses) {
  Endpoints trial;
  if (Status chosen = trial.choose_groups(options); !chosen) return chosen;
  if (trial.group && !may_give_to(*trial.group)) {
    return errno_error(EPERM, "--group: cannot open the sockets to " + options.group);
  }
  if (trial.monitor_group && !may_give_to(*trial.monitor_group)) {
    return errno_error(EPERM, "--monitor-group: cannot open a socket to " + options.monitor_group);
  }
  std::string address = options.listen;
  if (address.empty() || std::ranges::count(own_addresses, address) != 0) return {};
  // The port is ours at present, so only the host can be tried.
  const auto same_port = [&](const std::string& own) {
    return own.ends_with(address.substr(address.rfind(':')));
  };
  if (std::ranges::any_of(own_addresses, same_port)) address = with_port(address, 0);
  const Result<Fd> listener = listen_tcp(address);
  return listener ? Status() : listener.error();
}

Status Endpoints::choose_groups(const DaemonOptions& options) {
  const Status found = choose_group("--group", options.group, group);
  return found ? choose_group("--monitor-group", options.monitor_group, monitor_group) : found;
}

Status Endpoints::open_tcp_export(const std::string& address) {
  return open_tcp(address, tcp_export, export_address);
}

Status Endpoints::open_metrics(const std::string& address) {
  return open_tcp(address, metrics, metrics_address);
}

Status Endpoints::open_local(const std::string& array_name) {
  Status listening = listen_at_path(run_file(array_name, "nbd"), group, local_export);
  if (listening && monitor_group) {
    listening = listen_at_path(run_file(array_name, "status"), monitor_group, monitor);
  }
  return listening ? listen_at_path(run_file(array_name, "ctl"), group, control) : listening;
}

bool Endpoints::left_behind(const std::string& array_name) {
  return is_socket(run_file(array_name, "ctl"));
}

void Endpoints::close_exports() {
  local_export.reset();
  tcp_export.reset();
}

void Endpoints::remove_local(const std::string& array_name) const {
  const auto remove = [&](const char* extension) {
    const std::string path = run_file(array_name, extension);
    if (is_socket(path)) unlink(path.c_str());
  };
  remove("ctl");
  remove("status");
  if (!local_export) remove("nbd");
}

}  // namespace nmraid
