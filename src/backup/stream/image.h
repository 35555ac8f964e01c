#pragma once

#include <string>

#include "backup/stream/reader.h"

namespace nmraid::backup {

// Makes a sparse file of a full stream, or applies an incremental one to the file of its starting
// snapshot. PATH.nmraid records which snapshot the file holds. `force` replaces a file, or vouches
// for one that has no such record. Returns the bytes of data in the stream.
Result<uint64_t> apply_to_image(StreamReader& stream, const std::string& path, bool force);

}  // namespace nmraid::backup
