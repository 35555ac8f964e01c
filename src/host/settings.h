#pragma once

#include <map>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "async/runtime.h"
#include "base/result.h"
#include "base/size.h"
#include "os/device_spec.h"
#include "os/tls_options.h"

// The daemon's options. One table serves `nmraidd`, `nmraid start` and the config file.

namespace nmraid {

struct DaemonOptions {
  std::vector<std::string> members;
  bool read_only = false;
  bool attach = false;
  DeviceChoice device;
  bool verbose = false;
  bool discard = true;
  uint64_t memory = 256 * kMiB;
  // 0: chosen from the number of cores.
  unsigned threads = 0;
  Duration member_timeout = std::chrono::seconds(30);
  // Then it also holds for reads, and for members that the array needs.
  bool member_timeout_given = false;
  Duration wait{};
  std::string search;
  std::string listen, metrics;
  bool listen_insecure = false;
  bool metrics_public = false;
  TlsOptions tls;
  bool tls_verify_peer = true;
  std::string hook;
  std::string group;
  std::string monitor_group;
  // What the config file says, whether or not the command line overrides it.
  std::map<std::string, std::string> configured;
  std::vector<std::string> configured_members;
};

struct Setting {
  // The option without its dashes, and the key in the config file.
  const char* name;
  // Empty for a flag, whose values are "true" and "false".
  std::string_view value_name;
  const char* help;
  Status (*apply)(DaemonOptions& options, const std::string& value);

  bool is_path() const { return value_name == "FILE" || value_name == "DIR"; }
};

std::span<const Setting> settings();
const Setting* find_setting(std::string_view name);

// What a daemon was told on its command line, with paths made absolute.
struct DaemonArguments {
  std::string name;
  std::vector<std::string> members;
  std::string config;
  std::map<std::string, std::string> settings;
  bool force = false;
  bool service = false;
  bool json = false;
  // Not empty: only check whether a restart would work. The running daemon's TCP addresses, for
  // the export and the metrics, with a comma between.
  std::string check_restart;
};

// The words after the program's name that give `arguments` again.
std::vector<std::string> to_words(const DaemonArguments& arguments);

// Stores `arguments` in the run directory, for `nmraidd --service`.
Status leave_start_file(const DaemonArguments& arguments);

// The defaults, then the config file, then the command line. Refuses an unsafe mix.
Result<DaemonOptions> resolve_options(const DaemonArguments& arguments);

// A sentence for each thing in the config file that the command line has set aside.
std::vector<std::string> overridden_settings(const DaemonArguments& arguments,
                                             const DaemonOptions& options);

Result<Duration> parse_seconds(const std::string& text);

}  // namespace nmraid
