#pragma once

#include <cstdint>
#include <optional>
#include <vector>

#include "format/geometry.h"

// One device can show through another: a partition through its disk, or a disk through a
// partition. A label of format 1 does not record its place, so one that lies where a label belongs
// may be another of the member's labels, seen from elsewhere. Only the pattern of pages can tell.

namespace nmraid {

// The blocks of a drive at which pages of one member were found.
struct SeenPages {
  // At least one.
  std::vector<uint64_t> labels;
  std::vector<uint64_t> epoch_claims;
  std::vector<uint64_t> manifests;
  // The member's size, as its manifest has it.
  std::optional<uint64_t> member_size;
};

// Whether the member must begin where the drive does: from no other start would all of the pages
// lie where they were seen.
bool proves_alignment(const Geometry& geometry, const SeenPages& seen);

}  // namespace nmraid
