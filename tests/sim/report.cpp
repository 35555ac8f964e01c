#include "sim/report.h"

#include <cstdio>
#include <cstdlib>

namespace nmraid::sim {

void trace_line(std::string_view text) {
  const Duration now = trace_clock != nullptr ? trace_clock->now() : Duration::zero();
  fmt::print(stderr, "[{:12.6f}] {}\n", std::chrono::duration<double>(now).count(), text);
}

void broken(std::string_view promise) {
  std::fflush(stdout);
  fmt::print(stderr, "BROKEN: {}\n", promise);
  std::_Exit(1);
}

}  // namespace nmraid::sim
