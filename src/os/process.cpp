#include "os/process.h"

#include <fcntl.h>
#include <spawn.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <climits>
#include <csignal>
#include <string_view>

#include "os/files.h"

namespace nmraid {
namespace {

Result<pid_t> spawn_program(Launch what) {
  for (char** entry = environ; *entry != nullptr; ++entry) {
    const std::string_view variable = *entry;
    if (variable.starts_with("NOTIFY_SOCKET=") || variable.starts_with("WATCHDOG_")) continue;
    what.environment.emplace_back(variable);
  }
  posix_spawn_file_actions_t files;
  posix_spawn_file_actions_init(&files);
  const std::array streams = {what.input, what.output, what.errors};
  for (int target = 0; target < 3; ++target) {
    if (streams.at(target) < 0) {
      posix_spawn_file_actions_addopen(&files, target, "/dev/null", O_RDWR, 0);
    } else {
      posix_spawn_file_actions_adddup2(&files, streams.at(target), target);
    }
  }
  posix_spawn_file_actions_addclosefrom_np(&files, 3);

  posix_spawnattr_t attributes;
  posix_spawnattr_init(&attributes);
  sigset_t signals;
  sigemptyset(&signals);
  posix_spawnattr_setsigmask(&attributes, &signals);
  sigfillset(&signals);
  posix_spawnattr_setsigdefault(&attributes, &signals);
  constexpr short kFlags = POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF;
  posix_spawnattr_setflags(&attributes, what.interactive ? kFlags : kFlags | POSIX_SPAWN_SETSID);

  pid_t child = 0;
  const std::string& program = what.arguments.front();
  const int error =
      posix_spawnp(&child, program.c_str(), &files, &attributes, pointers_to(what.arguments).data(),
                   pointers_to(what.environment).data());
  posix_spawnattr_destroy(&attributes);
  posix_spawn_file_actions_destroy(&files);
  if (error != 0) return errno_error(error, "cannot run " + program);
  return child;
}

// A child forks before its parent could change its score, so choom does that between the two.
Result<pid_t> spawn_with_usual_oom_score(Launch what) {
  const Result<std::string> score = read_file("/proc/self/oom_score_adj");
  if (score && score->starts_with('-')) {
    Launch wrapped = what;
    wrapped.arguments.insert(wrapped.arguments.begin(), {"choom", "--adjust", "0", "--"});
    if (Result<pid_t> child = spawn_program(std::move(wrapped))) return child;
  }
  return spawn_program(std::move(what));
}

}  // namespace

Result<pid_t> launch(Launch what) {
  if (!what.expendable) return spawn_program(std::move(what));
  // The flag belongs to this thread alone.
  const bool flusher = prctl(PR_GET_IO_FLUSHER, 0, 0, 0, 0) == 1;
  if (flusher) prctl(PR_SET_IO_FLUSHER, 0, 0, 0, 0);
  Result<pid_t> child = spawn_with_usual_oom_score(std::move(what));
  if (flusher) prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0);
  return child;
}

void load_kernel_module(const std::string& name) {
  const Result<pid_t> modprobe =
      launch({.arguments = {"/sbin/modprobe", "-q", name}, .errors = STDERR_FILENO});
  if (modprobe) waitpid(*modprobe, nullptr, 0);
}

int exit_status(int wait_status) {
  return WIFEXITED(wait_status) ? WEXITSTATUS(wait_status) : 128 + WTERMSIG(wait_status);
}

std::string own_program() {
  std::string path(PATH_MAX, '\0');
  const ssize_t size = readlink("/proc/self/exe", path.data(), path.size());
  path.resize(size > 0 ? static_cast<size_t>(size) : 0);
  constexpr std::string_view kReplaced = " (deleted)";
  if (path.ends_with(kReplaced)) path.resize(path.size() - kReplaced.size());
  return path;
}

std::vector<char*> pointers_to(std::vector<std::string>& strings) {
  std::vector<char*> pointers;
  pointers.reserve(strings.size() + 1);
  for (std::string& text : strings) pointers.push_back(text.data());
  pointers.push_back(nullptr);
  return pointers;
}

}  // namespace nmraid
