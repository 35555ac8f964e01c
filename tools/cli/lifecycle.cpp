// `start`, `stop` and `restart`.

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <cerrno>
#include <csignal>
#include <ctime>
#include <nlohmann/json.hpp>

#include "attach/attachment.h"
#include "base/text.h"
#include "control/status_json.h"
#include "host/name_lock.h"
#include "host/places.h"
#include "host/refused_start.h"
#include "os/fd.h"
#include "os/files.h"
#include "os/process.h"
#include "tools/cli/commands.h"
#include "tools/cli/connection.h"
#include "tools/cli/describe.h"
#include "tools/cli/member_files.h"
#include "tools/cli/requests.h"

namespace nmraid {
namespace {

using Clock = std::chrono::steady_clock;

constexpr uint64_t kLongestLog = kMiB;
// A daemon gives up on its members sooner than this.
constexpr std::chrono::minutes kLongestStop{15};

// Up to the first line break if `one_line`, and else to the end.
std::string read_stream(int stream, bool one_line) {
  std::string text;
  std::array<char, 4096> piece{};
  while (!one_line || !text.ends_with('\n')) {
    const ssize_t size = read(stream, piece.data(), piece.size());
    if (size <= 0) break;
    text.append(piece.data(), static_cast<size_t>(size));
  }
  return text;
}

struct Child {
  pid_t pid = 0;
  Fd output;

  int wait() const {
    int status = 0;
    waitpid(pid, &status, 0);
    return exit_status(status);
  }
};

// With no `errors`, they go to the output too.
Result<Child> launch_piped(std::vector<std::string> arguments, std::optional<int> errors = {}) {
  std::array<int, 2> ends{};
  if (pipe2(ends.data(), O_CLOEXEC) != 0) return errno_error(errno, "pipe");
  Fd reading(ends[0]);
  const Fd writing(ends[1]);
  const Result<pid_t> pid = launch(
      {.arguments = std::move(arguments), .output = ends[1], .errors = errors.value_or(ends[1])});
  if (!pid) return pid.error();
  return Child{*pid, std::move(reading)};
}

// What a program printed, or that as an error if it failed.
Result<std::string> output_of(std::vector<std::string> arguments) {
  const Result<Child> child = launch_piped(std::move(arguments));
  if (!child) return child.error();
  std::string output = read_stream(child->output.get(), false);
  if (child->wait() != 0) return Error{Errc::io, output.substr(0, output.find('\n'))};
  return output;
}

// Repeats the warnings and errors in a daemon's log. The error that ended a `failed` daemon is
// returned instead.
std::string relay_log(const std::string& log, bool failed) {
  std::vector<std::string> notable;
  for (const std::string& line : split(log, '\n')) {
    // Past the date and the time.
    const std::string rest = line.substr(line.find(' ', line.find(' ') + 1) + 1);
    if (rest.starts_with("warning: ") || rest.starts_with("error: ")) notable.push_back(rest);
  }
  std::string cause;
  if (failed && !notable.empty() && notable.back().starts_with("error: ")) {
    cause = notable.back().substr(notable.back().find(' ') + 1);
    notable.pop_back();
  }
  for (const std::string& line : notable) tell(line);
  return cause;
}

// What a daemon logs from now on, be it in its file or in the journal.
class LogTail {
 public:
  explicit LogTail(const std::string& array_name)
      : unit_(fmt::format("nmraid@{}.service", array_name)),
        since_(std::chrono::duration<double>(std::chrono::system_clock::now().time_since_epoch())
                   .count()),
        file_(open(run_file(array_name, "log").c_str(), O_RDONLY | O_CLOEXEC)) {
    lseek(file_.get(), 0, SEEK_END);
  }

  const std::string& unit() const { return unit_; }
  std::string in_file() const { return read_stream(file_.get(), false); }
  std::string in_journal() const {
    static_cast<void>(output_of({"journalctl", "--sync"}));
    const Result<std::string> log =
        output_of({"journalctl", "--quiet", "--output=cat", "--unit=" + unit_,
                   fmt::format("--since=@{:.6f}", since_)});
    return log ? *log : "";
  }

 private:
  std::string unit_;
  double since_;
  Fd file_;
};

bool systemd_can_run(const std::string& unit) {
  // The unit would not see directories that this environment chooses.
  for (const char* variable : kDirectoryVariables) {
    if (!environment_value(variable).empty()) return false;
  }
  if (geteuid() != 0 || access("/run/systemd/system", F_OK) != 0) return false;
  const Result<std::string> state = output_of({"systemctl", "show", "--property=LoadState", unit});
  return state && *state == "LoadState=loaded\n";
}

Result<Json> start_with_systemd(DaemonArguments arguments, const DaemonOptions& options,
                                const LogTail& log) {
  // The unit's own wait is meant for booting.
  if (options.wait == Duration(0)) arguments.settings["wait"] = "0";
  if (const Status left = leave_start_file(arguments); !left) return left.error();
  static_cast<void>(output_of({"systemctl", "reset-failed", log.unit()}));
  const Result<std::string> started = output_of({"systemctl", "start", log.unit()});
  const std::string cause = relay_log(log.in_journal(), !started);
  if (started) return ask_status(arguments.name);
  unlink(run_file(arguments.name, "start").c_str());
  return Error{Errc::refused, cause.empty() ? started.error().message : cause};
}

Result<Fd> open_log(const std::string& path) {
  struct stat found{};
  if (stat(path.c_str(), &found) == 0 && static_cast<uint64_t>(found.st_size) > kLongestLog) {
    rename(path.c_str(), (path + ".1").c_str());
  }
  Fd log(open(path.c_str(), O_WRONLY | O_CREAT | O_APPEND | O_NOFOLLOW | O_CLOEXEC, 0600));
  if (!log) return errno_error(errno, "cannot open " + path);
  return log;
}

Result<Json> start_detached(DaemonArguments arguments) {
  const std::string log_path = run_file(arguments.name, "log");
  const Result<Fd> log_file = open_log(log_path);
  if (!log_file) return log_file.error();
  const LogTail log(arguments.name);
  arguments.json = true;
  std::vector<std::string> words = to_words(arguments);
  const std::string sibling = own_program().substr(0, own_program().rfind('/')) + "/nmraidd";
  words.insert(words.begin(), access(sibling.c_str(), X_OK) == 0 ? sibling : "nmraidd");
  const Result<Child> daemon = launch_piped(std::move(words), log_file->get());
  if (!daemon) return daemon.error();

  const std::string line = read_stream(daemon->output.get(), true);
  Result<Json> status = decode({{}, line}, arguments.name);
  const int ending = status ? 0 : daemon->wait();
  const std::string cause = relay_log(log.in_file(), !status);
  if (!line.empty()) return status;
  return fail(Errc::io, "the daemon ended with status {}{}; its log is {}", ending,
              cause.empty() ? "" : ": " + cause, log_path);
}

// A detached daemon may stay a zombie in a container.
bool process_lives(int pid) {
  const Result<std::string> stat = read_file(fmt::format("/proc/{}/stat", pid));
  if (!stat) return false;
  return stat->substr(stat->rfind(')') + 2, 1) != "Z" ||
         list_directory(fmt::format("/proc/{}/task", pid)).size() > 1;
}

void wait_for_end(int pid) {
  const auto deadline = Clock::now() + 2 * kAnswerTimeout;
  while (process_lives(pid) && Clock::now() < deadline) usleep(2000);
}

struct Ended {
  int pid = 0;
  Json clients = Json::array();
};

// Returns once the daemon has let go of the members.
template <typename Ending>
Result<Ended> ask_to_end(const RequestCall<Ending>& call, const Result<Json>& status) {
  if (!status && status.error().code != Errc::stopping) return status.error();
  ControlClient client;
  if (const Status connected = connect_daemon(client, call.name); !connected)
    return connected.error();
  const int pid = client.daemon_pid();
  const Result<Json> reply = decode(client.request(to_line(call.request), kLongestStop), call.name);
  if (reply) return Ended{pid, reply->value("clients", Json::array())};
  if (!NameLock::holder(call.name) && !ask_status(call.name)) wait_for_end(pid);
  return reply.error();
}

// A daemon that is still starting has no control socket, and cannot tell who uses its device.
Result<Ended> interrupt_start(const RequestCall<StopRequest>& call, const Error& busy) {
  if (!call.request.force && !recorded_devices(call.name).empty()) {
    return fail(Errc::busy, "{}, since its device may be mounted; or add --force", busy.message);
  }
  const std::optional<int> pid = NameLock::terminate_holder(call.name);
  if (!pid) return busy;
  const auto deadline = Clock::now() + kLongestStop;
  while (NameLock::holder(call.name) == pid) {
    if (Clock::now() >= deadline) return busy;
    usleep(10'000);
  }
  return Ended{*pid};
}

Report serving(const Json& status) {
  return {to_line(status), describe_status(status)};
}

Outcome run_start(DaemonArguments daemon) {
  for (std::string& member : daemon.members) member = present_member(member);
  const std::string& name = daemon.name;
  if (const Status made = make_run_directory(); !made) return made.error();
  if (const Result<Json> status = ask_status(name, std::chrono::seconds(1))) {
    return fail(Errc::busy, "{0} is running already, as process {1}; see 'nmraid status {0}'", name,
                status->value("pid", 0));
  }
  const Result<DaemonOptions> options = resolve_options(daemon);
  if (!options) return options.error();
  const LogTail log(name);
  const Result<Json> status = systemd_can_run(log.unit())
                                  ? start_with_systemd(daemon, *options, log)
                                  : start_detached(daemon);
  if (!status) return status.error();
  if (options->attach && status->at("device").is_null()) {
    return fail(Errc::io, "{0} serves, but is not attached; see above, and 'nmraid attach {0}'",
                name);
  }
  return serving(*status);
}

Outcome run_stop(const RequestCall<StopRequest>& call) {
  const Result<Json> status = ask_status(call.name);
  const bool starting = !status && starting_or_stopping(call.name);
  const Result<Ended> ended =
      starting ? interrupt_start(call, status.error()) : ask_to_end(call, status);
  if (!ended && ended.error().code == Errc::not_found) {
    if (forget_refused_start(call.name)) {
      return Report{
          to_line(Json{{"name", call.name}, {"stopped", true}, {"clients", Json::array()}}),
          fmt::format("{} had not started, and now counts as stopped.\n", call.name)};
    }
    return fail(Errc::not_found, "{} is not running", call.name);
  }
  if (!ended) return ended.error();
  for (const Json& client : ended->clients) {
    tell(fmt::format("warning: the client {} was cut off", peer_in(client).title()));
  }
  wait_for_end(ended->pid);
  // A device that was in use stays, and stopping the unit would unmount it.
  if (recorded_devices(call.name).empty()) {
    stop_attach_unit(call.name, "");
    stop_attach_unit(call.name, "*");
  }
  return Report{to_line(Json{{"name", call.name}, {"stopped", true}, {"clients", ended->clients}}),
                fmt::format("{} is stopped.\n", call.name)};
}

Outcome run_restart(const RequestCall<RestartRequest>& call) {
  excuse_older_daemon(call.name);
  const LogTail log(call.name);
  const Result<Ended> ended = ask_to_end(call, ask_status(call.name));
  if (!ended) return ended.error();
  const int pid = ended->pid;
  const auto deadline = Clock::now() + (pid != 0 ? kLongestStop : 3 * kAnswerTimeout);
  Result<Json> status = ask_status(call.name);
  while (!status && (pid == 0 || process_lives(pid)) && Clock::now() < deadline) {
    usleep(10'000);
    status = ask_status(call.name);
  }
  std::string logged = log.in_file();
  if (logged.empty() && systemd_can_run(log.unit())) logged = log.in_journal();
  const std::string cause = relay_log(logged, !status);
  if (status) return serving(*status);
  return fail(Errc::io, "{} did not start again: {}", call.name,
              cause.empty() ? "see its log" : cause);
}

}  // namespace

void stop_attach_unit(const std::string& array_name, const std::string& volume) {
  const std::string own = fmt::format("nmraid-attach@{}.service", array_name);
  const std::string unit =
      volume.empty() ? own : fmt::format("nmraid-volume@{}:{}.service", array_name, volume);
  // A unit that is itself running `detach` is "deactivating", and would wait for us for ever.
  if (!systemd_can_run(own) || !output_of({"systemctl", "is-active", unit})) return;
  if (const Result<std::string> stopped = output_of({"systemctl", "stop", unit}); !stopped) {
    tell(fmt::format("warning: cannot stop {}: {}", unit, stopped.error().message));
  }
}

Action start_command(Arguments& arguments) {
  const auto daemon = std::make_shared<DaemonArguments>();
  arguments.daemon(*daemon);
  return [daemon](bool) { return run_start(*daemon); };
}

Action stop_command(Arguments& arguments) {
  const auto call = std::make_shared<RequestCall<StopRequest>>();
  arguments.array(call->name)
      .flag("--force", call->request.force,
            "Stop even if the device is mounted; it waits for the next start");
  return [call](bool) { return run_stop(*call); };
}

Action restart_command(Arguments& arguments) {
  const auto call = std::make_shared<RequestCall<RestartRequest>>();
  arguments.array(call->name);
  return [call](bool) { return run_restart(*call); };
}

}  // namespace nmraid
