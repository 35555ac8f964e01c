#pragma once

#include <sys/types.h>

#include <string>
#include <vector>

#include "base/result.h"

namespace nmraid {

struct Launch {
  // The first is the program, which is looked for in $PATH unless it has a slash. No shell runs.
  std::vector<std::string> arguments;
  // NAME=VALUE, besides ours. The service manager's variables are not passed on.
  std::vector<std::string> environment;
  // Descriptors for the standard streams; -1 means /dev/null. No other descriptor is inherited.
  int input = -1, output = -1, errors = -1;
  // The volume's I/O does not depend on the program, so it does not inherit what shields the daemon
  // when memory is short: the OOM score, and PR_SET_IO_FLUSHER.
  bool expendable = false;
  // It stays in our session, and so can ask at the terminal, and gets its Ctrl-C.
  bool interactive = false;
};

// Starts a program in a session of its own, with default signal handling.
Result<pid_t> launch(Launch what);

// Runs modprobe, and waits for it. The caller sees for itself whether that worked.
void load_kernel_module(const std::string& name);

// The exit status, or 128 plus the signal, as a shell has it.
int exit_status(int wait_status);

// The file that this process was started from, even if an upgrade has replaced it since.
std::string own_program();

// For execv(): ends with a null, and points into `strings`.
std::vector<char*> pointers_to(std::vector<std::string>& strings);

}  // namespace nmraid
