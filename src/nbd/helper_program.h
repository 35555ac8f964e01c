#pragma once

#include <sys/types.h>

#include <string>
#include <vector>

#include "base/result.h"

namespace nmraid {

// Starts a program from PATH, which the caller must reap. It has a session of its own, so that a
// Ctrl-C meant for the daemon passes it by, and no descriptor of ours but `output`.
Result<pid_t> start_helper(std::vector<std::string> command, int output);

}  // namespace nmraid
