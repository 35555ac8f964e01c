#pragma once

#include <array>
#include <cstdint>

#include "base/size.h"

namespace nmraid {

inline constexpr uint64_t kMaxVolumeSize = uint64_t{1} << 62;

// The sizes of a member's areas, in blocks. They are the same on every member, and fixed for life.
// The functions give block numbers on a member. Metadata has two copies on each: 0 and 1.
struct Geometry {
  // A stripe's span of the volume.
  uint32_t stripe_blocks = 0;
  uint32_t manifest_blocks = 0;
  uint32_t map_blocks = 0;
  uint32_t header_blocks = 0;
  uint32_t log_blocks = 0;
  uint32_t region_blocks = 0;

  static constexpr uint64_t kBlocksPerMiB = kMiB / kBlockSize;
  static constexpr uint64_t kManifestStart = 384;
  // The end of a member holds nothing but a spare label.
  static constexpr uint64_t kTailBlocks = 2 * kBlocksPerMiB;
  static constexpr uint32_t kMostManifestBlocks = 4096;

  // Three near the start, and one near the end. From format 2 on, none lies in the first or the
  // last MiB, which belong to partition tables.
  static std::array<uint64_t, 4> label_blocks(uint64_t member_size, uint32_t version) {
    return {256, 320, version == 1 ? 0U : 352U, member_size / kBlockSize - 384};
  }
  static uint64_t epoch_claim_block(unsigned side, unsigned copy) { return 257 + side * 2 + copy; }

  uint64_t manifest_start(unsigned side, unsigned copy) const {
    return kManifestStart + uint64_t{side * 2 + copy} * manifest_blocks;
  }
  uint64_t map_start(unsigned copy) const {
    return manifest_start(2, 0) + uint64_t{copy} * map_blocks;
  }
  uint64_t header_start(unsigned copy) const {
    return map_start(2) + uint64_t{copy} * header_blocks;
  }
  uint64_t log_start() const { return header_start(2); }
  uint64_t region_start(uint64_t region) const {
    return log_start() + log_blocks + region * region_blocks;
  }

  uint64_t stripe_size() const { return stripe_blocks * kBlockSize; }
  // The least member that holds this many regions.
  uint64_t member_size(uint64_t regions) const {
    return (region_start(regions) + kTailBlocks) * kBlockSize;
  }
  uint32_t regions_that_fit(uint64_t member_size) const;
  // Leaves slack, so that a replacement a little smaller fits.
  uint32_t regions_to_use(uint64_t member_size) const;
  // Of all members together: as many as the manifest can list.
  uint64_t max_regions() const;
  // The least manifest_blocks that list this many regions, and the top of a full map.
  uint64_t manifest_blocks_for(uint64_t regions) const;
  // The largest volume that the map can describe.
  uint64_t max_size() const;

  bool plausible() const;
  bool operator==(const Geometry&) const = default;
};

template <typename Wire>
void fields(Wire& wire, Geometry& geometry) {
  wire(geometry.stripe_blocks, geometry.manifest_blocks, geometry.map_blocks,
       geometry.header_blocks, geometry.log_blocks, geometry.region_blocks);
}

}  // namespace nmraid
