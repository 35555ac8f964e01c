#include "control/results.h"

#include <algorithm>

#include "control/names.h"

namespace nmraid {

const MemberStatus* member_with(const ArrayStatus& array, const std::string& uuid) {
  for (const auto* list : {&array.members, &array.replaced}) {
    const auto found = std::ranges::find(*list, uuid, &MemberStatus::uuid);
    if (found != list->end()) return &*found;
  }
  return nullptr;
}

Status check_caught_up(const ArrayStatus& array, const MemberStatus& member) {
  const MemberStatus* now = member_with(array, member.uuid);
  if (now == nullptr) return fail(Errc::gone, "member {} has left the array", member.id);
  if (!is_away(now->state) && !now->behind) return {};
  return fail(Errc::io, "member {} is {}", now->id, name_of(now->state));
}

Status check_replaced(const ArrayStatus& array, const MemberStatus& old,
                      const MemberStatus& successor) {
  const MemberStatus* left = member_with(array, old.uuid);
  if (left != nullptr && !is_away(left->state)) {
    return fail(Errc::io, "{} (member {}) was not replaced, and is still in use; leave it in",
                left->path, left->id);
  }
  // Both have gone when a later command has replaced or removed the successor.
  if (left == nullptr && member_with(array, successor.uuid) == nullptr) return {};
  const Status complete = check_caught_up(array, successor);
  if (complete) return {};
  return fail(Errc::io, "member {} was not replaced: {}", old.id, complete.error().message);
}

Status check_removed(const ArrayStatus& array, const MemberStatus& member) {
  const MemberStatus* left = member_with(array, member.uuid);
  if (left == nullptr) return {};
  if (is_away(left->state)) return fail(Errc::io, "member {} was not removed", left->id);
  return fail(Errc::io, "{} (member {}) was not removed, and is still in use; leave it in",
              left->path, left->id);
}

Status check_rebuilt(const ArrayStatus& array) {
  if (array.unprotected_places == 0) return {};
  return fail(Errc::io, "the redundancy is not restored: {} with data {} away, behind or damaged",
              counted(array.unprotected_places, "member"),
              array.unprotected_places == 1 ? "is" : "are");
}

Status check_reshaped(const ArrayStatus& array, const Shape& shape) {
  if (array.shape != shape) {
    return fail(Errc::refused, "a later command has changed the reshape to {}",
                to_string(array.shape));
  }
  if (array.old_shapes.empty()) return {};
  const OldShape& old = array.old_shapes.front();
  return fail(Errc::io, "the reshape is unfinished: {} is still stored as {}",
              format_size(old.bytes), to_string(old.shape));
}

Status check_resized(const ArrayStatus& array, uint64_t size) {
  if (array.volume.size == size) return {};
  return fail(Errc::refused, "the volume has {} bytes, and not {}", array.volume.size, size);
}

bool may_be_taken_out(const ArrayStatus& array, const MemberStatus& member) {
  const auto has_its_path = [&](const MemberStatus& other) {
    return other.path == member.path && !is_away(other.state);
  };
  const auto released = std::ranges::find(array.released, member.uuid, &ReleasedDisk::uuid);
  return released != array.released.end() && released->path == member.path &&
         std::ranges::none_of(array.members, has_its_path);
}

}  // namespace nmraid
