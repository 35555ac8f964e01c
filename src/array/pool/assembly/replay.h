#pragma once

#include <cstdint>

#include "array/pool/assembly/store.h"

namespace nmraid {

struct Replayed {
  // The last commit's header, which may have reached only some members, and where it starts.
  Buffers last_header;
  uint64_t last_position = 0;
  // A header is unreadable on every member, and later ones are not.
  bool broken = false;
  // It changes a map page that no member can read.
  bool map_damaged = false;
};

// Reads the redo log into the store's map and versions, and gives a doubtful gap to each member
// that lacks its end. Writes nothing: patched blocks are read from the log until they have been
// sent home.
Task<Result<Replayed>> replay_log(Store& store);

}  // namespace nmraid
