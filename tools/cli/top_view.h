#pragma once

#include <cstddef>
#include <string>
#include <vector>

#include "host/json.h"

// What `top` shows. No I/O.

namespace nmraid {

// The rates between two statuses that lie `seconds` apart. docs/control.md has the fields.
Json activity_between(const Json& before, const Json& after, double seconds);

struct Window {
  size_t columns = 0;
  size_t rows = 0;
};

// Lines that fit the window. A narrow one gets fewer columns, and a low one the busiest
// volumes and the slowest members.
std::vector<std::string> activity_screen(const Json& activity, Window window);
// With every column and member, for a file or a pipe.
std::string activity_report(const Json& activity);

}  // namespace nmraid
