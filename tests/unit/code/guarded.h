#pragma once

#include <cstdint>
#include <vector>

#include "unit/code/reference.h"

namespace nmraid {

// Misaligned buffers between guard bytes, to be handed to a kernel.
class Guarded {
 public:
  explicit Guarded(const reference::Buffers& contents, unsigned offset = 3)
      : buffers_(contents), offset_(offset) {
    for (reference::Bytes& buffer : buffers_) {
      buffer.insert(buffer.begin(), offset, 0xA5);
      buffer.insert(buffer.end(), 64, 0xA5);
      pointers_.push_back(buffer.data() + offset);
    }
  }

  uint8_t* const* data() { return pointers_.data(); }
  bool holds(const reference::Buffers& contents) const {
    return buffers_ == Guarded(contents, offset_).buffers_;
  }

 private:
  reference::Buffers buffers_;
  unsigned offset_;
  std::vector<uint8_t*> pointers_;
};

}  // namespace nmraid
