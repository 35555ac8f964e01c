#pragma once

#include <sys/types.h>

#include <optional>
#include <string>
#include <vector>

#include "host/settings.h"
#include "os/fd.h"

namespace nmraid {

// By name or by number. It may block.
std::optional<gid_t> find_group(const std::string& name);
// Only root may give a file to a group that is not its own.
bool may_give_to(gid_t group);
// For the daemon's user and `group`. A `socket` that listens there already is kept.
Status listen_at_path(const std::string& path, std::optional<gid_t> group, Fd& socket);

// The sockets that a daemon listens on. An export's socket that is there already, from the last
// daemon, is kept.
struct Endpoints {
  // Whether the groups exist, and the export could listen once `own_addresses` are free.
  static Status check(const DaemonOptions& options, const std::vector<std::string>& own_addresses);

  // These come first, so that a mistake in them leaves the members untouched.
  Status choose_groups(const DaemonOptions& options);
  Status open_tcp_export(const std::string& address);
  Status open_metrics(const std::string& address);
  // The files appear only when the daemon is about to answer.
  Status open_local(const std::string& array_name);
  // Whether a daemon has ended without removing them.
  static bool left_behind(const std::string& array_name);
  void close_exports();
  // Removes the files of the Unix sockets, but for that of an export which is still open.
  void remove_local(const std::string& array_name) const;

  Fd control, monitor, local_export, tcp_export, metrics;
  // With the real port where 0 was asked for. Empty: there is none.
  std::string export_address, metrics_address;
  std::optional<gid_t> group, monitor_group;
};

}  // namespace nmraid
