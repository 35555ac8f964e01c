#include "format/geometry.h"

#include <algorithm>

#include "format/map_page.h"

namespace nmraid {
namespace {

// Half of the manifest is for groups. The narrowest group costs 18.5 bytes a region.
constexpr uint64_t kManifestBytesPerRegion = 20;
// The other half has the map's roots, and members, ancestors and lost ranges at their most.
constexpr uint64_t kManifestBytesPerRoot = 17;
constexpr uint64_t kOtherManifestBytes = 112 * kKiB;

}  // namespace

uint32_t Geometry::regions_that_fit(uint64_t size) const {
  if (size < member_size(0)) return 0;
  const uint64_t regions = (size - member_size(0)) / kBlockSize / region_blocks;
  return static_cast<uint32_t>(std::min(regions, max_regions()));
}

uint32_t Geometry::regions_to_use(uint64_t size) const {
  const uint64_t slack = std::clamp(size / 1024, kMiB, 256 * kMiB);
  return regions_that_fit(beyond(size, slack));
}

uint64_t Geometry::max_regions() const {
  return manifest_blocks * kBlockSize / 2 / kManifestBytesPerRegion;
}

uint64_t Geometry::manifest_blocks_for(uint64_t regions) const {
  const uint64_t roots = divide_up(leaves_that_fit(map_blocks), kDirectoryEntries);
  const uint64_t half = std::max(regions * kManifestBytesPerRegion,
                                 roots * kManifestBytesPerRoot + kOtherManifestBytes);
  return divide_up(2 * half, kBlockSize);
}

uint64_t Geometry::max_size() const {
  const uint64_t stripes = leaves_that_fit(map_blocks) * kLeafEntries;
  return std::min(stripes, kMaxVolumeSize / stripe_size()) * stripe_size();
}

bool Geometry::plausible() const {
  const auto within = [](uint32_t value, uint32_t least, uint32_t most) {
    return value >= least && value <= most;
  };
  return within(stripe_blocks, 1, 1U << 16) && within(manifest_blocks, 1, kMostManifestBlocks) &&
         within(map_blocks, 4, 1U << 30) && within(header_blocks, 1, 1U << 20) &&
         within(log_blocks, 1, 1U << 22) && within(region_blocks, 2, 1U << 28);
}

}  // namespace nmraid
