#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "base/result.h"
#include "format/geometry.h"
#include "format/page.h"

namespace nmraid {

inline constexpr uint32_t kFirstFormat = 1;
inline constexpr uint32_t kNewestFormat = 3;
// The bits of Label::features that this release understands.
inline constexpr uint64_t kFeatureVolumes = 1;
inline constexpr uint64_t kFeatureBacklog = 2;
inline constexpr uint64_t kFeatureLogMembers = 4;
inline constexpr uint64_t kKnownFeatures = kFeatureVolumes | kFeatureBacklog | kFeatureLogMembers;
// Those that an array gets with this format.
constexpr uint64_t features_of(uint32_t format) {
  return format >= 3 ? kFeatureVolumes | kFeatureBacklog | kFeatureLogMembers : 0;
}
inline constexpr size_t kMaxNameLength = 255;

// Says whose a device is. Only an upgrade or a new name changes it, and then the newest label on
// any member holds for all of them.
struct Label {
  Uuid array{};
  Uuid member{};
  std::string name;
  uint64_t created_unix_seconds = 0;
  Geometry geometry;
  uint32_t version = kNewestFormat;
  // A release refuses a member with a bit that it does not know. Always 0 before version 3.
  uint64_t features = 0;
  // Rises when the name or the features change.
  uint64_t revision = 0;

  bool newer_than(const Label& other) const {
    return version != other.version ? version > other.version : revision > other.revision;
  }
  bool operator==(const Label&) const = default;
};

// `place` is the block that it will be written to.
Buffer encode_label(const Label& label, uint64_t place);
// Fails with `not_found` for a block that is no label, and `unsupported` for a later format.
Result<Label> decode_label(const Buffer& block);
// The block that a good label was written to. Version 1 does not say.
std::optional<uint64_t> recorded_place(const Buffer& block);

// Announces an epoch before any manifest uses it, so that no later start picks the same number.
struct EpochClaim {
  static constexpr size_t kMaxEpochIds = 256;

  uint64_t epoch = 0;
  // The id of this epoch, and of earlier ones that were announced and perhaps never began.
  std::vector<uint64_t> epoch_ids;
};

Buffer encode_epoch_claim(const Uuid& array, const EpochClaim& epoch_claim);
std::optional<EpochClaim> decode_epoch_claim(const Uuid& array, const Buffer& block);

}  // namespace nmraid
