#pragma once

#include <cstdint>
#include <vector>

#include "nbd/exports.h"

namespace nmraid::nbd {

// One context's answer to BLOCK_STATUS.
struct ContextStatus {
  struct Run {
    uint64_t length = 0;
    uint32_t flags = 0;
  };

  uint32_t id = 0;
  // Consecutive, from the start of the range. They may end before its end, or after.
  std::vector<Run> runs;
};

// One for each context of the agreement.
Task<Result<std::vector<ContextStatus>>> block_status(NbdExport& source,
                                                      const NbdAgreement& agreement,
                                                      ByteRange range);

}  // namespace nmraid::nbd
