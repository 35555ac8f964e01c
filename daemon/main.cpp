#include <poll.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <unistd.h>

#include <algorithm>
#include <csignal>
#include <cstdio>
#include <thread>

#include "base/log.h"
#include "base/text.h"
#include "daemon/daemon.h"
#include "daemon/preflight.h"
#include "daemon/privileges.h"
#include "host/command_line.h"
#include "host/json.h"
#include "host/places.h"
#include "host/refused_start.h"
#include "os/files.h"
#include "os/process.h"

namespace nmraid {
namespace {

void print_document(const std::string& line) {
  static_cast<void>(write_all(STDOUT_FILENO, line + '\n', "to standard output"));
}

// Runs no destructor: threads may still wait for a hung member.
[[noreturn]] void end_with(const Status& status, bool json) {
  if (status) _exit(0);
  log_error("{}", status.error().message);
  if (json) print_document(error_line(status.error()));
  _exit(1);
}

// A unit's command line is fixed, so `nmraid start` leaves its own in a file. The options there
// also hold when systemd restarts the daemon, but the members and --force hold only once.
void take_start_file(DaemonArguments& arguments) {
  const std::string path = run_file(arguments.name, "start");
  const Result<std::string> words = read_file(path);
  if (!words) return;
  auto parsed = parse_daemon_arguments(split(*words, '\0'));
  DaemonArguments* left = std::get_if<DaemonArguments>(&parsed);
  if (left == nullptr) return;
  for (const auto& [name, value] : left->settings) arguments.settings[name] = value;
  if (!left->config.empty()) arguments.config = left->config;
  if (!left->members.empty()) arguments.members = std::exchange(left->members, {});
  arguments.force = std::exchange(left->force, false) || arguments.force;
  left->settings.erase("wait");
  if (const Status kept = leave_start_file(*left); !kept) log_warning("{}", kept.error().message);
}

Fd take_over_signals() {
  std::signal(SIGPIPE, SIG_IGN);
  sigset_t signals;
  sigemptyset(&signals);
  for (const int number : {SIGTERM, SIGINT, SIGHUP}) sigaddset(&signals, number);
  sigprocmask(SIG_BLOCK, &signals, nullptr);
  return Fd(signalfd(-1, &signals, SFD_NONBLOCK | SFD_CLOEXEC));
}

Task<> handle_signals(EventLoop& loop, int signals, Daemon& daemon, bool json) {
  for (;;) {
    co_await loop.poll(signals, POLLIN);
    signalfd_siginfo signal{};
    if (read(signals, &signal, sizeof(signal)) != sizeof(signal)) continue;
    if (daemon.serving()) {
      daemon.on_signal(signal.ssi_signo == SIGHUP);
    } else if (signal.ssi_signo != SIGHUP) {
      // A start bears being cut short, as it must at a power cut.
      end_with(fail(Errc::stopping, "the start was interrupted"), json);
    }
  }
}

// Each member takes a few descriptors, and an array may have hundreds.
void allow_many_files() {
  rlimit limit{};
  getrlimit(RLIMIT_NOFILE, &limit);
  limit.rlim_cur = std::max(limit.rlim_cur, std::min<rlim_t>(limit.rlim_max, 16384));
  setrlimit(RLIMIT_NOFILE, &limit);
}

// A daemon must not keep a file system busy. Its arguments are absolute already.
Status leave_working_directory() {
  for (const char* variable : kDirectoryVariables) {
    const std::string path = absolute_path(environment_value(variable));
    if (!path.empty()) setenv(variable, path.c_str(), 1);
  }
  return chdir("/") == 0 ? Status() : errno_error(errno, "cannot go to /");
}

// The unit's --wait is only a default: the config file and `nmraid start` come first.
Result<DaemonOptions> resolve_for_service(DaemonArguments& arguments) {
  auto units_wait = arguments.settings.extract("wait");
  take_start_file(arguments);
  Result<DaemonOptions> options = resolve_options(arguments);
  if (!options) {
    unlink(run_file(arguments.name, "start").c_str());
  } else if (units_wait && !arguments.settings.contains("wait") &&
             !options->configured.contains("wait")) {
    options->wait = *parse_seconds(units_wait.mapped());
  }
  return options;
}

[[noreturn]] void become(const Daemon::Succession& next) {
  std::vector<std::string> words = to_words(next.arguments);
  words.insert(words.begin(), own_program());
  if (next.handover) next.handover->pass_on();
  execv(words[0].c_str(), pointers_to(words).data());
  end_with(errno_error(errno, "cannot run " + words[0]), false);
}

[[noreturn]] void run(DaemonArguments arguments) {
  const bool json = arguments.json;
  if (!arguments.check_restart.empty()) end_with(check_settings(arguments), json);
  std::optional<Inheritance> inherited = Inheritance::receive();
  if (const Status left = leave_working_directory(); !left) end_with(left, json);
  if (const Status made = make_run_directory(); !made) end_with(made, json);
  Result<NameLock> lock = NameLock::take(arguments.name);
  if (!lock) end_with(lock.error(), json);
  const Result<DaemonOptions> options =
      arguments.service ? resolve_for_service(arguments) : resolve_options(arguments);
  if (!options) {
    record_refused_start(arguments.name, options.error());
    lock->release();
    end_with(options.error(), json);
  }
  for (const std::string& text : overridden_settings(arguments, *options)) log_warning("{}", text);
  if (options->verbose) set_log_level(LogLevel::debug);
  const Fd signals = take_over_signals();
  if (!signals) end_with(errno_error(errno, "signalfd"), json);
  allow_many_files();
  const std::string deadlock_warning = guard_against_write_back_deadlock();
  const unsigned cores = std::clamp(std::thread::hardware_concurrency(), 1U, 4U);
  const Result<std::unique_ptr<EventLoop>> created =
      EventLoop::create({.threads = options->threads != 0 ? options->threads : cores});
  if (!created) end_with(created.error(), json);

  EventLoop& loop = **created;
  Daemon daemon(loop, arguments, *options, std::move(*lock), deadlock_warning);
  spawn(handle_signals(loop, signals.get(), daemon, json));
  if (const Status started = loop.run(daemon.start(std::move(inherited))); !started)
    end_with(started, json);
  if (json) print_document(daemon.status_line());
  const Status stopped = loop.run(daemon.serve());
  if (!daemon.succession()) end_with(stopped, false);
  if (!stopped) log_warning("{}", stopped.error().message);
  become(*daemon.succession());
}

}  // namespace
}  // namespace nmraid

int main(int argc, char** argv) try {
  auto parsed = nmraid::parse_daemon_arguments({argv + 1, argv + argc});
  if (const int* status = std::get_if<int>(&parsed)) return *status;
  nmraid::run(std::get<nmraid::DaemonArguments>(parsed));
} catch (const std::exception& error) {
  std::fprintf(stderr, "nmraidd: %s\n", error.what());
  return 1;
}
