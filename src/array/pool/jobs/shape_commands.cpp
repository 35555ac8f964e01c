#include "array/pool/jobs/shape_commands.h"

#include <algorithm>

#include "array/pool/jobs/drain_plan.h"
#include "array/pool/jobs/seating.h"

namespace nmraid {

Result<ReshapeReport> ShapeCommands::plan_reshape(const Shape& shape) const {
  if (const auto problem = StripeLayout::problem(parts_.context.geometry(), shape)) {
    return Error{Errc::invalid, *problem};
  }
  const LogAreas log = parts_.keeper.log_areas();
  const auto layout = parts_.space.layout(shape);
  if (!log.take(*layout) || (parts_.manifest.has_catalog && !log.take_index(*layout))) {
    return fail(Errc::invalid,
                "a stripe of {} does not fit this array's log; choose a shape nearer to the "
                "one it was created with",
                to_string(shape));
  }
  const Manifest& manifest = parts_.manifest;
  const std::string& name = parts_.context.label.name;
  if (shape.kind == CodeKind::rw &&
      std::ranges::any_of(parts_.roster.members(), &Member::for_log)) {
    return fail(Errc::refused,
                "an rw array has no log members, since each would see the data in plain; take them "
                "out with 'nmraid remove {} MEMBER' first",
                name);
  }
  unsigned staying = 0;
  unsigned weak = 0;
  for (const SeatRecord& seat : manifest.seats) {
    if (seat.use == SeatUse::leaving) continue;
    ++staying;
    if (parts_.roster.health(seat.id) != SeatHealth::complete) ++weak;
  }
  if (staying < shape.width()) {
    return fail(Errc::refused,
                "{} needs {} members, and the array has {}; add {} with 'nmraid add {} MEMBER'",
                to_string(shape), shape.width(), staying, shape.width() - staying, name);
  }
  if (weak > shape.tolerance()) {
    return fail(Errc::refused,
                "{} can lose {} members, and {} are away, behind or damaged; restore them first",
                to_string(shape), shape.tolerance(), weak);
  }
  const uint64_t capacity = parts_.space.capacity(shape, 0);
  if (capacity < parts_.reservations.bytes() && manifest.has_catalog) {
    return fail(Errc::refused,
                "as {} these members hold {}, and the volumes use or reserve {} more; add a member "
                "first, or free that much: 'nmraid list {}' shows who has it",
                to_string(shape), format_size(capacity),
                format_size(parts_.reservations.bytes() - capacity), name);
  }
  if (capacity < parts_.reservations.bytes()) {
    return fail(
        Errc::refused,
        "as {} these members hold {}, and the volume needs {} more; add a member first, or "
        "shrink the file system on it, and only then the volume, with 'nmraid resize {} {}'",
        to_string(shape), format_size(capacity),
        format_size(parts_.reservations.bytes() - capacity), name, capacity);
  }
  ReshapeReport report{
      shape, parts_.reservations.bytes(),
      std::max(parts_.reservations.bytes(), parts_.space.capacity(shape, manifest.spare_room)),
      std::min(shape.tolerance() - weak, manifest.log_parity.value_or(UINT32_MAX)), 0};
  for (const auto& [id, group] : parts_.space.groups()) {
    if (group->shape != shape) report.bytes_to_move += group->used;
  }
  report.bytes_to_move *= parts_.context.geometry().stripe_size();
  return report;
}

Task<Result<ReshapeReport>> ShapeCommands::reshape_array(Shape shape, bool dry_run) const {
  auto report = plan_reshape(shape);
  if (!report || dry_run) co_return report;
  const Margins::Cap cap(parts_.margins);
  const Status status = co_await parts_.journal.apply(edit::Reshape{shape});
  if (!status) co_return status.error();
  co_return report;
}

Result<uint64_t> ShapeCommands::plan_resize(std::optional<uint64_t> length) const {
  const Manifest& manifest = parts_.manifest;
  const uint64_t most = std::max(parts_.reservations.bytes(),
                                 parts_.space.capacity(manifest.shape, manifest.spare_room));
  const uint64_t wanted = length.value_or(most);
  if (wanted == 0) return fail(Errc::invalid, "the volume needs a size of at least 4K");
  if (wanted > most) {
    const bool map_full = wanted > parts_.context.geometry().max_size();
    return fail(Errc::refused, "{} does not fit: the most is {} ({} bytes); {}",
                format_size(wanted), format_size(most), most,
                map_full ? "the growth limit that was set at create is " +
                               format_size(parts_.context.geometry().max_size())
                         : "add a member first");
  }
  return round_up(wanted, kBlockSize);
}

bool ShapeCommands::needs_move(uint64_t length) const {
  return length > parts_.reservations.first_length() &&
         !parts_.allocator.holds(parts_.reservations.slots_after_growth(length));
}

}  // namespace nmraid
