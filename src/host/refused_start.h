#pragma once

#include <optional>
#include <string>

#include "base/result.h"

// NAME.refused in the run directory says why an array's last start failed. Without it, such an
// array would look like one that the admin has stopped. These calls block.

namespace nmraid {

// Only for an array that this host knows, so that a mistyped name leaves nothing behind.
// Returns whether it is one.
bool record_refused_start(const std::string& array_name, const Error& cause);
std::optional<Error> refused_start(const std::string& array_name);
// Returns whether there was one.
bool forget_refused_start(const std::string& array_name);

}  // namespace nmraid
