#pragma once

#include <cstdint>

namespace nmraid {

// Released buffers are kept for reuse, which adds at most 16 MiB to the peak of memory. This lowers
// that to suit a process that may use `memory` bytes in all.
void fit_buffer_pool_to(uint64_t memory);

}  // namespace nmraid
