#include "array/pool/members/alignment.h"

#include <algorithm>

#include "format/label.h"

namespace nmraid {
namespace {

// Whether a member that begins `shift` blocks into the drive shows these pages.
bool shift_explains(int64_t shift, const Geometry& geometry, const SeenPages& seen) {
  const auto all = [shift](const std::vector<uint64_t>& blocks, const auto& belongs_at) {
    return std::ranges::all_of(blocks, [&](uint64_t block) {
      const int64_t own = static_cast<int64_t>(block) - shift;
      return own >= 0 && belongs_at(static_cast<uint64_t>(own));
    });
  };
  const auto places = Geometry::label_blocks(geometry.member_size(0), kFirstFormat);
  // The last label moves as a member grows.
  const auto label = [&](uint64_t block) {
    return std::ranges::count(places, block) != 0 || block > places.back();
  };
  const auto epoch_claim = [](uint64_t block) {
    return block >= Geometry::epoch_claim_block(0, 0) && block <= Geometry::epoch_claim_block(1, 1);
  };
  const auto manifest = [&](uint64_t block) {
    return block >= Geometry::kManifestStart && block < geometry.map_start(0) &&
           (block - Geometry::kManifestStart) % geometry.manifest_blocks == 0;
  };
  const auto at_the_end = [&](uint64_t block) {
    return static_cast<int64_t>(block) - shift >= static_cast<int64_t>(places.back());
  };
  return std::ranges::count_if(seen.labels, at_the_end) <= 1 && all(seen.labels, label) &&
         all(seen.epoch_claims, epoch_claim) && all(seen.manifests, manifest);
}

}  // namespace

bool proves_alignment(const Geometry& geometry, const SeenPages& seen) {
  // Where the last label belongs depends on a size that only a manifest tells.
  if (!seen.member_size && seen.labels.front() >= Geometry::kManifestStart) return false;
  const uint64_t size = seen.member_size.value_or(geometry.member_size(0));
  // The first label that was seen is one of the member's four.
  return std::ranges::none_of(Geometry::label_blocks(size, kFirstFormat), [&](uint64_t place) {
    const auto shift = static_cast<int64_t>(seen.labels.front() - place);
    return shift != 0 && shift_explains(shift, geometry, seen);
  });
}

}  // namespace nmraid
