#include "array/pool/jobs/shape_commands.h"

#include <algorithm>

#include "array/pool/jobs/drain_plan.h"
#include "array/pool/jobs/seating.h"

namespace nmraid {

Result<ReshapeReport> plan_reshape(const Store& store, const Shape& shape) {
  if (const auto problem = StripeLayout::problem(store.context.geometry(), shape)) {
    return Error{Errc::invalid, *problem};
  }
  if (!store.log_areas().take(*store.space.layout(shape))) {
    return fail(Errc::invalid,
                "a stripe of {} does not fit this array's log; choose a shape nearer to the "
                "one it was created with",
                to_string(shape));
  }
  const Manifest& manifest = store.manifest;
  const std::string& name = store.context.label.name;
  unsigned staying = 0;
  unsigned weak = 0;
  for (const SeatRecord& seat : manifest.seats) {
    if (seat.use == SeatUse::leaving) continue;
    ++staying;
    if (store.roster.health(seat.id) != SeatHealth::complete) ++weak;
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
  const uint64_t capacity = store.space.capacity(shape, 0);
  if (capacity < manifest.size) {
    return fail(
        Errc::refused,
        "as {} these members hold {}, and the volume needs {} more; add a member first, or "
        "shrink the file system on it, and only then the volume, with 'nmraid resize {} {}'",
        to_string(shape), format_size(capacity), format_size(manifest.size - capacity), name,
        capacity);
  }
  ReshapeReport report{shape, manifest.size,
                       std::max(manifest.size, store.space.capacity(shape, manifest.spare_room)),
                       shape.tolerance() - weak, 0};
  for (const auto& [id, group] : store.space.groups()) {
    if (group->shape != shape) report.bytes_to_move += group->used;
  }
  report.bytes_to_move *= store.context.geometry().stripe_size();
  return report;
}

Task<Result<ReshapeReport>> reshape_array(Store& store, Shape shape, bool dry_run) {
  auto report = plan_reshape(store, shape);
  if (!report || dry_run) co_return report;
  const Manifest& manifest = store.manifest;
  store.keeper.set_shape(shape);
  if (manifest.jobs.wanted_size > report->max_size) store.keeper.want_size(0);
  fit_spare_room(store);
  store.keeper.begin_move();
  const Status status = co_await store.journal.save();
  if (!status) co_return status.error();
  co_return report;
}

Task<Status> resize_volume(Store& store, ArrayVolume& volume, std::optional<uint64_t> size,
                           bool force, ShrinkCheck check) {
  const Manifest& manifest = store.manifest;
  const uint64_t most =
      std::max(manifest.size, store.space.capacity(manifest.shape, manifest.spare_room));
  const uint64_t wanted = size.value_or(most);
  if (wanted == 0) co_return fail(Errc::invalid, "the volume needs a size of at least 4K");
  if (wanted > most) {
    const bool map_full = wanted > store.context.geometry().max_size();
    co_return fail(Errc::refused, "{} does not fit: the most is {} ({} bytes); {}",
                   format_size(wanted), format_size(most), most,
                   map_full ? "the growth limit that was set at create is " +
                                  format_size(store.context.geometry().max_size())
                            : "add a member first");
  }
  const uint64_t new_size = round_up(wanted, kBlockSize);
  if (new_size <= manifest.size || store.allocator.holds(new_size)) {
    co_return co_await volume.set_size(new_size, force, check);
  }
  store.keeper.want_size(new_size);
  store.keeper.begin_move();
  co_return co_await store.journal.save();
}

}  // namespace nmraid
