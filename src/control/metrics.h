#pragma once

#include <functional>
#include <string>

#include "array/status.h"
#include "io/event_loop.h"
#include "nbd/server.h"

namespace nmraid {

// In the Prometheus text format.
std::string format_metrics(const ArrayStatus& array, const NbdServerStats& clients);

// Answers one HTTP request on `socket`: GET /metrics gets what `metrics` returns.
Task<> serve_metrics(EventLoop& loop, int socket, std::function<std::string()> metrics);

}  // namespace nmraid
