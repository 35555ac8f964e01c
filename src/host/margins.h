#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <set>

#include "async/device.h"
#include "async/runtime.h"
#include "format/geometry.h"

// A member's margins are its first 1.5 MiB and its last 2 MiB. They hold labels, epoch claims and
// the claim, and never a client's bytes. So whatever else shows there, another program has written.

namespace nmraid {

inline constexpr uint64_t kHeadMargin = Geometry::kManifestStart * kBlockSize;

inline uint64_t tail_margin_start(uint64_t size) {
  const uint64_t blocks = size / kBlockSize;
  return blocks < Geometry::kTailBlocks ? 0 : (blocks - Geometry::kTailBlocks) * kBlockSize;
}

// The blocks that a member of this format has in its margins. Without a format, only the claim.
std::set<uint64_t> blocks_to_keep(const Device& device, std::optional<uint32_t> format);

// Zeroes the margins, but for those. Does not flush. Gives 0 or an errno.
Task<int> clear_margins(Runtime& runtime, std::shared_ptr<Device> device,
                        std::optional<uint32_t> format);

// Zeroes the blocks that hold a label, and no other. Does not flush. Gives 0 or an errno.
Task<int> clear_labels(Runtime& runtime, std::shared_ptr<Device> device);

}  // namespace nmraid
