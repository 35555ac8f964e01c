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

Result<gid_t> find_group(const std::string& name) {
  if (const group* found = getgrnam(name.c_str())) return found->gr_gid;
  if (const auto number = parse_number<gid_t>(name)) return *number;
  return fail(Errc::not_found, "--group: this host has no group '{}'", name);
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

}  // namespace

Status Endpoints::check(const DaemonOptions& options,
                        const std::vector<std::string>& own_addresses) {
  Endpoints trial;
  if (Status chosen = trial.choose_group(options.group); !chosen) return chosen;
  // Only root may give a file to a group that is not its own.
  const Fd file(memfd_create("group", MFD_CLOEXEC));
  if (trial.group && file && fchown(file.get(), -1, *trial.group) != 0) {
    return errno_error(errno, "--group: cannot open the sockets to " + options.group);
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

Status Endpoints::choose_group(const std::string& name) {
  if (name.empty()) return {};
  const Result<gid_t> found = find_group(name);
  if (!found) return found.error();
  group = *found;
  return {};
}

Status Endpoints::open_tcp_export(const std::string& address) {
  return open_tcp(address, tcp_export, export_address);
}

Status Endpoints::open_metrics(const std::string& address) {
  return open_tcp(address, metrics, metrics_address);
}

Status Endpoints::open_local(const std::string& array_name) {
  const Status listening = listen_at_path(run_file(array_name, "nbd"), group, local_export);
  return listening ? listen_at_path(run_file(array_name, "ctl"), group, control) : listening;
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
  if (!local_export) remove("nbd");
}

}  // namespace nmraid
