#include "array/pool/assembly/sizing.h"

#include <algorithm>
#include <numeric>

#include "array/pool/placement/capacity.h"
#include "format/map_page.h"

namespace nmraid {
namespace {

constexpr uint64_t kRegionsPerMember = 512;
// To reach a growth limit, regions get larger until the smallest member has only this many.
constexpr uint64_t kLeastRegionsPerMember = 16;
constexpr uint64_t kLeastSlotsPerGroup = 16;
// Leaves room for a reshape to shorter strips.
constexpr uint64_t kMostSlotsPerGroup = 1U << (kSlotIndexBits - 2);

uint32_t blocks(uint64_t bytes) {
  return static_cast<uint32_t>(divide_up(std::min(bytes, kBlockSize << 30), kBlockSize));
}

// The members of a new array, and what is asked of it.
class Sizing {
 public:
  Sizing(const CreateOptions& options, const std::vector<uint64_t>& sizes)
      : options_(options),
        members_(sizes.size()),
        smallest_(std::ranges::min(sizes)),
        total_(std::accumulate(sizes.begin(), sizes.end(), uint64_t{0})) {}

  Result<Geometry> choose() {
    // A mirror carries two tables on each strip, so its strips are twice as long.
    geometry_.stripe_blocks = std::max(options_.shape.data, 2U) * blocks(options_.strip_size);
    size_map();
    size_log();
    size_regions();
    if (!listable(regions_now())) {
      return fail(
          Errc::refused, "{} in all is too much for strips of {}; {}", format_size(total_),
          format_size(options_.strip_size),
          options_.strip_size < kMiB ? "choose a larger --strip-size" : "make several arrays");
    }
    size_manifest();
    return geometry_;
  }

 private:
  void size_map() {
    const uint64_t limit = std::min(options_.growth_limit, kMaxVolumeSize);
    // Beside the volumes, the catalog and the snapshots need stripe numbers.
    const uint64_t hidden = total_ * 2 + limit / 8;
    const uint64_t volume =
        std::min(std::max(total_ * 2, limit + (options_.format < 3 ? 0 : hidden)), kMaxVolumeSize);
    const uint64_t leaves = divide_up(volume, geometry_.stripe_size() * kLeafEntries);
    const uint64_t needed = (leaves + leaves / kDirectoryEntries + 2) * 2 * kBlockSize;
    geometry_.map_blocks = blocks(std::max({smallest_ / 256, needed, 256 * kKiB}));
  }

  void size_log() {
    const uint64_t log = options_.log_size != 0 ? options_.log_size
                                                : std::clamp(smallest_ / 16, 4 * kMiB, 128 * kMiB);
    geometry_.log_blocks = blocks(log / 2);
    geometry_.header_blocks = blocks(log / 4);
  }

  void size_regions() {
    geometry_.region_blocks = 1;
    const uint64_t strip = StripeLayout(geometry_, options_.shape).strip_blocks();
    uint64_t slots = std::clamp(total_ / kBlockSize / members_ / kRegionsPerMember / strip,
                                kLeastSlotsPerGroup, kMostSlotsPerGroup);
    const uint64_t most =
        std::min(kMostSlotsPerGroup, smallest_ / kBlockSize / kLeastRegionsPerMember / strip);
    for (;; slots = std::min(slots * 2, most)) {
      geometry_.region_blocks = static_cast<uint32_t>(slots * strip);
      if (slots >= most || listable(regions_for(options_.growth_limit))) return;
    }
  }

  // It lists twice the members' regions, those of the growth limit that was asked for, and, where
  // that costs little of the smallest member, those of the largest volume that the map describes.
  void size_manifest() {
    const uint64_t needed = std::max(2 * regions_now(), regions_for(options_.growth_limit));
    const uint64_t cheap = std::min<uint64_t>(
        geometry_.manifest_blocks_for(regions_for(geometry_.max_size())), blocks(smallest_ / 512));
    const uint64_t least = blocks(std::clamp(smallest_ / 1024, 256 * kKiB, 2 * kMiB));
    geometry_.manifest_blocks = static_cast<uint32_t>(
        std::min<uint64_t>(std::max({geometry_.manifest_blocks_for(needed), cheap, least}),
                           Geometry::kMostManifestBlocks));
  }

  bool listable(uint64_t regions) const {
    return geometry_.manifest_blocks_for(regions) <= Geometry::kMostManifestBlocks;
  }

  uint64_t regions_now() const { return total_ / kBlockSize / geometry_.region_blocks; }

  // On all members together, when they are equal and hold a volume of this size.
  uint64_t regions_for(uint64_t volume) const {
    const StripeLayout layout(geometry_, options_.shape);
    const uint64_t groups = divide_up(std::min(volume, geometry_.max_size()),
                                      layout.slots_per_group * geometry_.stripe_size());
    return members_ *
           with_reserve(divide_up(groups * layout.width(), members_ - options_.spare_room));
  }

  const CreateOptions& options_;
  uint64_t members_;
  uint64_t smallest_;
  uint64_t total_;
  Geometry geometry_;
};

}  // namespace

Result<Geometry> choose_geometry(const CreateOptions& options, const std::vector<uint64_t>& sizes) {
  return Sizing(options, sizes).choose();
}

uint64_t growth_limit_of(const Geometry& geometry, const CreateOptions& options, size_t members) {
  return volume_capacity(geometry, StripeLayout(geometry, options.shape),
                         RegionCounts(members, geometry.max_regions() / members),
                         options.spare_room);
}

}  // namespace nmraid
