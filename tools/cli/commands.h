#pragma once

#include <string>

#include "base/result.h"
#include "nmraid/shape.h"
#include "tools/cli/invocation.h"

// The commands of `nmraid`.

namespace nmraid {

inline constexpr int kDataLost = 3;
inline constexpr int kInterrupted = 130;

// What a command has to say, in both forms. Only one of them is printed.
struct Report {
  std::string json;
  std::string text;
  int exit_status = 0;
};

using Outcome = Result<Report>;

Outcome run_create(const Invocation& call);
Outcome run_start(const Invocation& call);
Outcome run_stop(const Invocation& call);
Outcome run_restart(const Invocation& call);
Outcome run_detach(const Invocation& call);
Outcome run_status(const Invocation& call);
Outcome run_events(const Invocation& call);
Outcome run_top(const Invocation& call);
Outcome run_rejoin(const Invocation& call);
Outcome run_rename(const Invocation& call);
Outcome run_wipe(const Invocation& call);
Outcome run_scan(const Invocation& call);
Outcome run_examine(const Invocation& call);
Outcome run_extract(const Invocation& call);
Outcome run_matrix(const Invocation& call);
// The commands that are one request to the daemon.
Outcome run_request(const Invocation& call);

// Tells systemd that an array's device is gone, so that the next mount unit attaches it again.
void stop_attach_unit(const std::string& array_name);

}  // namespace nmraid
