#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "base/result.h"
#include "format/geometry.h"
#include "format/page.h"

namespace nmraid {

inline constexpr uint32_t kFormatVersion = 1;
inline constexpr size_t kMaxNameLength = 255;

// Says whose a device is. It never changes, so rewriting one copy endangers no other.
struct Label {
  Uuid array{};
  Uuid member{};
  std::string name;
  uint64_t created_unix_seconds = 0;
  Geometry geometry;

  bool operator==(const Label&) const = default;
};

Buffer encode_label(const Label& label);
// Fails with `not_found` for a block that is no label, and `unsupported` for a later format.
Result<Label> decode_label(const Buffer& block);

// Announces an epoch before any manifest uses it, so that no later start picks the same number.
struct Promise {
  static constexpr size_t kMaxEpochIds = 256;

  uint64_t epoch = 0;
  // The id of this epoch, and of earlier ones that were announced and perhaps never began.
  std::vector<uint64_t> epoch_ids;
};

Buffer encode_promise(const Uuid& array, const Promise& promise);
std::optional<Promise> decode_promise(const Uuid& array, const Buffer& block);

}  // namespace nmraid
