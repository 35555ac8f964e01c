#pragma once

#include <cstddef>
#include <string>

#include "host/json.h"

// Volumes and snapshots, for people. The arguments are fields of the replies to `list` and
// `status`.

namespace nmraid {

// "15.5 TiB, 6.40 TiB used, 8.10 TiB free", with no line break.
std::string describe_space(const Json& space);
// "thin, read-only", with no line break: what sets a volume apart from a plain one.
std::string describe_traits(const Json& volume);
// A table of at most `most` volumes.
std::string describe_volumes(const Json& volumes, size_t most);
// A table of all their snapshots, or nothing.
std::string describe_snapshots(const Json& volumes);

}  // namespace nmraid
