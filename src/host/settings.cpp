#include "host/settings.h"

#include <netdb.h>
#include <netinet/in.h>
#include <unistd.h>

#include <algorithm>
#include <array>

#include "array/api/options.h"
#include "base/text.h"
#include "host/config.h"
#include "host/places.h"
#include "host/sightings.h"
#include "os/files.h"
#include "os/socket.h"

namespace nmraid {
namespace {

template <bool DaemonOptions::* place>
Status set_flag(DaemonOptions& options, const std::string& value) {
  if (value != "true" && value != "false") {
    return fail(Errc::invalid, "'{}' is neither true nor false", value);
  }
  options.*place = value == "true";
  return {};
}

template <std::string DaemonOptions::* place>
Status set_text(DaemonOptions& options, const std::string& value) {
  options.*place = value;
  return {};
}

template <std::string TlsOptions::* place>
Status set_tls(DaemonOptions& options, const std::string& value) {
  options.tls.*place = value;
  return {};
}

template <std::string DaemonOptions::* place>
Status set_address(DaemonOptions& options, const std::string& value) {
  if (const auto parts = split_address(value); !parts && !value.empty()) return parts.error();
  options.*place = value;
  return {};
}

Status set_memory(DaemonOptions& options, const std::string& value) {
  const Result<uint64_t> size = parse_size(value);
  if (!size) return size.error();
  if (*size < MemoryPlan::kMinimum) {
    return fail(Errc::invalid, "{} is too little; give at least {}M", format_size(*size),
                MemoryPlan::kMinimum / kMiB);
  }
  const uint64_t installed = static_cast<uint64_t>(sysconf(_SC_PHYS_PAGES)) * getpagesize();
  if (*size > installed) {
    return fail(Errc::invalid, "this machine has only {} of memory", format_size(installed));
  }
  options.memory = *size;
  return {};
}

Status set_driver(DaemonOptions& options, const std::string& value) {
  options.device.driver = value;
  return options.device.check();
}

Status set_sector_size(DaemonOptions& options, const std::string& value) {
  const Result<uint64_t> size = parse_size(value);
  if (!size) return size.error();
  options.device.sector_size = *size;
  return options.device.check();
}

Status set_threads(DaemonOptions& options, const std::string& value) {
  options.threads = parse_number<unsigned>(value).value_or(0);
  if (options.threads >= 1 && options.threads <= 256) return {};
  return fail(Errc::invalid, "'{}' is not a number from 1 to 256", value);
}

template <Duration DaemonOptions::* place>
Status set_seconds(DaemonOptions& options, const std::string& value) {
  const Result<Duration> time = parse_seconds(value);
  if (!time) return time.error();
  if (place == &DaemonOptions::member_timeout) {
    if (*time == Duration(0)) return fail(Errc::invalid, "the timeout must be more than 0 seconds");
    options.member_timeout_given = true;
  }
  options.*place = *time;
  return {};
}

using Options = DaemonOptions;

constexpr auto kSettings = std::to_array<Setting>({
    {"read-only", "", "Write nothing to the members", set_flag<&Options::read_only>},
    {"attach", "", "Make /dev/nmraid/NAME once the array serves", set_flag<&Options::attach>},
    {"driver", "nbd|ublk", "The kernel driver for that device (default nbd)", set_driver},
    {"sector-size", "SIZE", "Its sector size: 512 or 4096 (default 4096)", set_sector_size},
    {"discard", "", "Give freed room back to the members (default; =false turns it off)",
     set_flag<&Options::discard>},
    {"memory", "SIZE", "Memory for caches and requests (default 256M)", set_memory},
    {"threads", "COUNT", "Threads that compute (default: one a core, at most 4)", set_threads},
    {"member-timeout", "SECONDS", "Fail a member that is silent this long (default 30 to 180)",
     set_seconds<&Options::member_timeout>},
    {"wait", "SECONDS", "Wait this long for missing members (default 0)",
     set_seconds<&Options::wait>},
    {"search", "DIR", "Look for members here, not among the block devices",
     set_text<&Options::search>},
    {"listen", "HOST:PORT", "Also serve NBD over TCP", set_address<&Options::listen>},
    {"listen-insecure", "", "Allow --listen beyond loopback with no client authentication",
     set_flag<&Options::listen_insecure>},
    {"tls-certificates", "DIR", "TLS certificates, for --listen and nbds:// members",
     set_tls<&TlsOptions::certificates>},
    {"tls-psk", "FILE", "TLS pre-shared keys, for --listen and nbds:// members",
     set_tls<&TlsOptions::psk_file>},
    {"tls-verify-peer", "", "Demand a client certificate (default; =false turns it off)",
     set_flag<&Options::tls_verify_peer>},
    {"metrics", "HOST:PORT", "Serve Prometheus metrics at /metrics",
     set_address<&Options::metrics>},
    {"metrics-public", "", "Allow --metrics beyond loopback", set_flag<&Options::metrics_public>},
    {"hook", "FILE", "Run this program for each event, with the event on standard input",
     set_text<&Options::hook>},
    {"group", "GROUP", "Let this group use the export and control the array",
     set_text<&Options::group>},
    {"monitor-group", "GROUP", "Let this group read the status, and nothing else",
     set_text<&Options::monitor_group>},
    {"verbose", "", "Log more", set_flag<&Options::verbose>},
});

bool is_loopback(const addrinfo& address) {
  if (address.ai_family == AF_INET) {
    return ntohl(reinterpret_cast<const sockaddr_in*>(address.ai_addr)->sin_addr.s_addr) >> 24 ==
           IN_LOOPBACKNET;
  }
  return IN6_IS_ADDR_LOOPBACK(&reinterpret_cast<const sockaddr_in6*>(address.ai_addr)->sin6_addr);
}

bool beyond_loopback(const std::string& address) {
  if (address.empty()) return false;
  const auto parts = split_address(address);
  addrinfo* found = nullptr;
  if (!parts || getaddrinfo(parts->host.c_str(), nullptr, nullptr, &found) != 0) return true;
  bool outside = false;
  for (const addrinfo* next = found; next != nullptr; next = next->ai_next) {
    outside = outside || !is_loopback(*next);
  }
  freeaddrinfo(found);
  return outside;
}

Status check_exposure(const DaemonOptions& options) {
  const TlsOptions& tls = options.tls;
  if (!tls.certificates.empty() && !tls.psk_file.empty()) {
    return fail(Errc::invalid, "give --tls-certificates or --tls-psk, not both");
  }
  const bool authenticated =
      !tls.psk_file.empty() || (!tls.certificates.empty() && options.tls_verify_peer);
  if (!authenticated && !options.listen_insecure && beyond_loopback(options.listen)) {
    return fail(
        Errc::refused,
        "{} is not a loopback address, so anybody who reaches it could read and write the "
        "volume; add --tls-psk or --tls-certificates, or accept that with --listen-insecure",
        options.listen);
  }
  if (!options.metrics_public && beyond_loopback(options.metrics)) {
    return fail(Errc::refused,
                "{} is not a loopback address, so anybody who reaches it could read the metrics; "
                "accept that with --metrics-public",
                options.metrics);
  }
  return {};
}

}  // namespace

std::span<const Setting> settings() {
  return kSettings;
}

const Setting* find_setting(std::string_view name) {
  for (const Setting& setting : kSettings) {
    if (name == setting.name) return &setting;
  }
  return nullptr;
}

std::vector<std::string> to_words(const DaemonArguments& arguments) {
  std::vector<std::string> words;
  for (const auto& [name, value] : arguments.settings) {
    if (find_setting(name)->value_name.empty()) {
      words.push_back(fmt::format("--{}={}", name, value));
    } else {
      words.insert(words.end(), {"--" + name, value});
    }
  }
  if (!arguments.config.empty()) words.push_back("--config=" + arguments.config);
  if (arguments.force) words.emplace_back("--force");
  if (arguments.service) words.emplace_back("--service");
  if (arguments.json) words.emplace_back("--json");
  if (!arguments.check_restart.empty())
    words.push_back("--check-restart=" + arguments.check_restart);
  words.push_back(arguments.name);
  words.insert(words.end(), arguments.members.begin(), arguments.members.end());
  return words;
}

Status leave_start_file(const DaemonArguments& arguments) {
  std::string contents;
  for (const std::string& word : to_words(arguments)) contents += word + '\0';
  return replace_file(run_file(arguments.name, "start"), contents);
}

Result<DaemonOptions> resolve_options(const DaemonArguments& arguments) {
  DaemonOptions options;
  options.search = default_search_directory();
  const std::string config =
      arguments.config.empty() ? default_config(arguments.name) : arguments.config;
  if (!arguments.config.empty() || access(config.c_str(), F_OK) == 0) {
    if (Status loaded = load_config(config, options); !loaded) return loaded.error();
  }
  for (const auto& [name, value] : arguments.settings) {
    if (Status set = find_setting(name)->apply(options, value); !set) {
      return fail(Errc::invalid, "--{}: {}", name, set.error().message);
    }
  }
  options.configured_members = options.members;
  if (!arguments.members.empty()) options.members = arguments.members;
  if (Status safe = check_exposure(options); !safe) return safe.error();
  return options;
}

std::vector<std::string> overridden_settings(const DaemonArguments& arguments,
                                             const DaemonOptions& options) {
  std::vector<std::string> sentences;
  for (const auto& [name, configured] : options.configured) {
    const auto given = arguments.settings.find(name);
    // These two concern only the start, and a restart turns them off.
    if (name == "wait" || name == "attach") continue;
    if (given == arguments.settings.end() || given->second == configured) continue;
    sentences.push_back(fmt::format(
        "the config file sets {0} to '{1}', but the array was started with --{0}={2}, which holds "
        "until it is stopped",
        name, configured, shell_word(given->second)));
  }
  for (const std::string& member : options.configured_members) {
    const auto same = [&](const std::string& other) { return same_member(member, other); };
    if (std::ranges::any_of(options.members, same)) continue;
    sentences.push_back(fmt::format(
        "the config file lists {}, which this start was not given; 'nmraid add {} {}' takes it in",
        member, arguments.name, shell_word(member)));
  }
  return sentences;
}

Result<Duration> parse_seconds(const std::string& text) {
  const std::string_view digits(text.data(), text.size() - (text.ends_with('s') ? 1 : 0));
  const double seconds = parse_number<double>(digits).value_or(-1);
  if (!(seconds >= 0 && seconds <= 86400)) {
    return fail(Errc::invalid, "'{}' is not a number of seconds from 0 to 86400", text);
  }
  return std::chrono::duration_cast<Duration>(std::chrono::duration<double>(seconds));
}

}  // namespace nmraid
