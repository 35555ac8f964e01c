#include "tools/cli/backup_links.h"

#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <cctype>
#include <csignal>
#include <nlohmann/json.hpp>
#include <thread>

#include "base/log.h"
#include "host/places.h"
#include "os/files.h"
#include "os/process.h"
#include "os/socket.h"
#include "tools/cli/connection.h"

namespace nmraid {
namespace {

// A link, and the ssh that carries it, if any.
class Route {
 public:
  Route() = default;
  Route(const Route&) = delete;
  Route& operator=(const Route&) = delete;

  ~Route() {
    link_.reset();
    // It ends with its input, unless the network is stuck.
    for (int tries = 0; ssh_ != 0 && waitpid(ssh_, nullptr, WNOHANG) == 0; ++tries) {
      if (tries == 500) kill(ssh_, SIGKILL);
      std::this_thread::sleep_for(std::chrono::milliseconds(10));
    }
  }

  Status open(const VolumeAddress& address, const SyncJob& job, bool flush) {
    if (address.host.empty()) {
      Result<backup::Link> local = open_link(address.name, {.flush = flush});
      if (!local) return local.error();
      link_.emplace(std::move(*local));
      return {};
    }
    Result<std::pair<Fd, Fd>> ends = socket_pair();
    if (!ends) return ends.error();
    const Result<pid_t> child = launch({.arguments = ssh_words(address.host, job),
                                        .input = ends->second.get(),
                                        .output = ends->second.get(),
                                        .errors = STDERR_FILENO,
                                        .interactive = true});
    if (!child) return child.error();
    ssh_ = *child;
    ends->second.reset();
    link_.emplace(std::move(ends->first), address.text());
    return link_->open_remote({address.name.text(), flush});
  }

  backup::Link& link() { return *link_; }

 private:
  // The volume's name travels in the protocol, so no shell ever sees it.
  static std::vector<std::string> ssh_words(std::string host, const SyncJob& job) {
    std::erase_if(host, [](char one) { return one == '[' || one == ']'; });
    std::vector<std::string> words = {job.ssh};
    if (job.ssh.empty()) {
      words = {"ssh", "-T", "-o", "ServerAliveInterval=30"};
      if (job.options.scheduled) words.insert(words.end(), {"-o", "BatchMode=yes"});
    } else if (!job.ssh.starts_with('/') || access(job.ssh.c_str(), X_OK) != 0) {
      words = {"/bin/sh", "-c", job.ssh + " \"$@\"", "sh"};
    }
    words.insert(words.end(), {host, "nmraid", "serve-sync"});
    return words;
  }

  std::optional<backup::Link> link_;
  pid_t ssh_ = 0;
};

class ProgressDisplay {
 public:
  void show(const std::string& what, uint64_t done, uint64_t total) {
    const Clock::time_point now = Clock::now();
    if (what != what_) {
      what_ = what;
      first_ = done;
      since_ = now;
    }
    if (now - begun_ < std::chrono::seconds(1)) return;
    const double seconds = std::chrono::duration<double>(now - since_).count();
    const auto gained = static_cast<double>(beyond(done, first_));
    const auto rate = static_cast<uint64_t>(seconds < 1 ? 0 : gained / seconds);
    bar_.show({printable(what), done, total, rate, rate == 0 ? 0 : (total - done) / rate});
  }

 private:
  using Clock = std::chrono::steady_clock;

  ProgressBar bar_;
  Clock::time_point begun_ = Clock::now(), since_;
  std::string what_;
  uint64_t first_ = 0;
};

// Byte by byte, since frames follow the line.
ControlClient::Reply read_reply_line(int socket) {
  backup::Input input(socket);
  ControlClient::Reply reply;
  while (!reply.json.ends_with('\n')) {
    const Result<std::string> byte = input.read_text(1);
    if (!byte) return {std::make_error_code(std::errc::connection_reset), {}};
    reply.json += *byte;
  }
  return reply;
}

}  // namespace

Result<VolumeAddress> parse_address(const std::string& text) {
  const size_t colon = text.rfind(':');
  const bool remote = colon != std::string::npos;
  const std::string host = remote ? text.substr(0, colon) : "";
  const auto plain = [](char one) {
    return std::isalnum(static_cast<unsigned char>(one)) != 0 ||
           std::string_view("._-@:%[]").find(one) != std::string_view::npos;
  };
  const size_t start = host.find_first_not_of("[]");
  if (remote && (start == std::string::npos || host[start] == '-' ||
                 host.find("@-") != std::string::npos || !std::ranges::all_of(host, plain))) {
    return fail(Errc::invalid, "'{}' is not a host; write [USER@]HOST:ARRAY/VOLUME", host);
  }
  const Result<WholeName> name = parse_whole_name(remote ? text.substr(colon + 1) : text);
  if (!name) return name.error();
  if (name->is_mark()) {
    return fail(Errc::invalid, "{} is a snapshot; name its volume, or use 'nmraid send'", text);
  }
  return VolumeAddress{host, *name};
}

Result<Fd> connect_for_backup(const WholeName& name, SessionWish wish) {
  std::signal(SIGPIPE, SIG_IGN);
  Result<Fd> socket = connect_unix(run_file(name.array, "ctl"));
  if (!socket) {
    ControlClient client;
    const Status explained = connect_daemon(client, name.array);
    return explained ? socket.error() : explained.error();
  }
  const BackupRequest request{name.within.volume, wish.remote, wish.append_only};
  // A daemon that refuses the connection says why before it closes it.
  static_cast<void>(write_all(socket->get(), to_line(request) + '\n', "the request"));
  const Result<Json> reply = decode(read_reply_line(socket->get()), name.array);
  if (!reply && reply.error().message.starts_with("there is no command")) {
    return fail(Errc::unsupported,
                "the daemon of {0} is too old for this; run 'nmraid restart {0}'", name.array);
  }
  if (!reply) return reply.error();
  // Only the kernel knows all that is stacked on the device.
  if (wish.flush && reply->value("attached", false)) sync();
  return socket;
}

Result<backup::Link> open_link(const WholeName& name, SessionWish wish) {
  Result<Fd> socket = connect_for_backup(name, wish);
  if (!socket) return socket.error();
  return backup::Link(std::move(*socket), whole_name(name.array, {name.within.volume}));
}

Result<SyncResult> run_sync(SyncJob job) {
  std::signal(SIGPIPE, SIG_IGN);
  if (job.source.text() == job.target.text()) {
    return fail(Errc::invalid, "{} is both the source and the target", job.source.text());
  }
  Route source, target;
  Status opened = source.open(job.source, job, job.options.snapshot);
  if (opened) opened = target.open(job.target, job, false);
  if (!opened) return opened.error();
  target.link().limit_rate(job.rate);
  job.options.show = progress_display();
  const Result<backup::Synced> synced = synchronize(source.link(), target.link(), job.options);
  if (!synced) return synced.error();
  return SyncResult{*synced, (source.link().remote() ? source : target).link().bytes()};
}

backup::ShowProgress progress_display() {
  return [display = std::make_shared<ProgressDisplay>()](const std::string& what, uint64_t done,
                                                         uint64_t total) {
    display->show(what, done, total);
  };
}

}  // namespace nmraid
