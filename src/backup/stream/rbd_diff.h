#pragma once

#include <memory>
#include <string_view>

#include "backup/stream/reader.h"

// Version 1 of Ceph's `rbd diff`. It has no checksums, and knows snapshots only by name.

namespace nmraid::backup {

inline constexpr std::string_view kRbdMagic = "rbd diff v1\n";

// The magic has been read.
Result<std::unique_ptr<StreamReader>> open_rbd_diff(Input& input);

// Call them in this order.
Status write_rbd_header(Output& output, const Header& header);
Status write_rbd_batch(Output& output, const Header& header, const Batch& batch);
Status write_rbd_end(Output& output);

}  // namespace nmraid::backup
