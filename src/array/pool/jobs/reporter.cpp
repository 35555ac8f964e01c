#include "array/pool/jobs/reporter.h"

#include <algorithm>

#include "array/pool/members/health.h"

namespace nmraid {
namespace {

std::string reason_for_absence(const Member& member) {
  if (member.presence == Presence::ejected) return "'nmraid fail' took it out";
  if (!member.kept_out()) return member.drop_reason;
  const std::string last = member.drop_reason.empty() ? "" : " (" + member.drop_reason + ")";
  return fmt::format("it has dropped out with errors {} times in a row{}", member.health.dropouts,
                     last);
}

}  // namespace

void Reporter::describe_coverage(const Member& spare, MemberStatus& status) const {
  for (const MemberRef& member : parts_.roster.members()) {
    if (member->spare() || member->replaced) continue;
    const bool fits = spare.size >= parts_.space.size_for(member->seat);
    (fits ? status.stands_in_for : status.too_small_for).push_back(member->id);
  }
}

// A store that has stopped rebuilds nothing, so there only a complete successor counts.
bool Reporter::has_successor(const Member& member) const {
  if (member.spare() || !parts_.roster.online(member.seat)) return false;
  return !parts_.condition.stopped() || parts_.roster.health(member.seat) < SeatHealth::behind;
}

MemberStatus Reporter::member_status(const Member& member) const {
  const bool present = member.drive && member.drive->is_open();
  MemberStatus status{.id = member.id,
                      .path = member.path,
                      .size = member.size,
                      .state = state_of(member, present, parts_.condition.writable()),
                      .errors = {member.read_errors, member.write_errors, member.checksum_errors},
                      .failing = parts_.roster.failing(member)};
  status.leaving =
      member.replaced || (!member.spare() && parts_.space.use_of(member.seat) == SeatUse::leaving);
  status.uuid = to_string(member.uuid);
  status.disk = member.disk;
  status.recent_errors = recent_errors(member.health, parts_.context.runtime.unix_seconds());
  status.damage = member.health.damage;
  status.reserve = member.spare();
  status.for_log = member.for_log;
  status.behind = !member.spare() && !member.gaps.empty();
  const auto seat = std::ranges::find(parts_.manifest.seats, member.seat, &SeatRecord::id);
  if (seat != parts_.manifest.seats.end()) {
    const uint64_t regions = seat->regions - parts_.space.free_regions(seat->id);
    status.used = regions * parts_.context.geometry().region_blocks * kBlockSize;
  }
  if (!present) {
    status.reason = reason_for_absence(member);
    status.kept_out = member.kept_out();
    status.keeps_place = member.keeps_seat() && !member.spare();
    status.succeeded = has_successor(member);
    return status;
  }
  if (status.state == MemberState::spare) describe_coverage(member, status);
  status.reads = member.drive->traffic(IoKind::read);
  status.writes = member.drive->traffic(IoKind::write);
  status.flushes = member.drive->traffic(IoKind::flush);
  status.slow = parts_.roster.slow(member);
  status.full = member.drive->out_of_space();
  status.slow_discards = member.drive->slow_discards();
  return status;
}

ArrayState Reporter::array_state() const {
  if (parts_.condition.halted() || parts_.space.margin(SeatHealth::behind) < 0) {
    return ArrayState::failed;
  }
  const bool whole = std::ranges::all_of(parts_.manifest.seats, [&](const SeatRecord& seat) {
    return parts_.roster.health(seat.id) == SeatHealth::complete;
  });
  return whole && parts_.damage.lost().empty() ? ArrayState::healthy : ArrayState::degraded;
}

// The blocks that are coded with a lost one have used up their redundancy.
unsigned Reporter::can_lose() const {
  return parts_.condition.halted() || !parts_.damage.lost().empty() ? 0 : parts_.margins.can_lose();
}

void Reporter::describe_places(ArrayStatus& status) const {
  status.halted = parts_.condition.halted();
  status.members_lacking = parts_.space.margin(SeatHealth::absent) < 0;
  status.halted_for_members = status.halted && parts_.margins.lacks_members();
  status.at_member_limit = parts_.roster.members().size() >= Manifest::kMaxMembers;
  status.vacancies = parts_.seating.vacancies_of();
  status.released = parts_.roster.released();
  for (const SeatRecord& seat : parts_.manifest.seats) {
    const bool holds_data = parts_.space.free_regions(seat.id) < seat.regions;
    if (holds_data && parts_.roster.health(seat.id) != SeatHealth::complete)
      ++status.unprotected_places;
  }
}

void Reporter::describe_unfinished_work(ArrayStatus& status) const {
  const JobsRecord& jobs = parts_.manifest.jobs;
  status.moving = jobs.moving;
  status.scrubbing = jobs.scrubbing;
  status.volume.growing_to = jobs.wanted_size;
  for (const auto& [shape, groups] : parts_.space.groups_by_shape()) {
    if (shape == parts_.manifest.shape) continue;
    const Result<ReshapeReport> back = parts_.shape_commands.plan_reshape(shape);
    status.old_shapes.push_back({shape, 0, static_cast<bool>(back)});
  }
  if (status.old_shapes.empty()) return;
  for (const auto& [id, group] : parts_.space.groups()) {
    const auto old = std::ranges::find(status.old_shapes, group->shape, &OldShape::shape);
    if (old != status.old_shapes.end()) old->bytes += group->used * status.stripe_size;
  }
  std::ranges::sort(status.old_shapes, std::greater(), &OldShape::bytes);
}

ArrayStatus Reporter::status_of() const {
  const Manifest& manifest = parts_.manifest;
  const uint64_t stripe_size = parts_.context.geometry().stripe_size();
  const uint64_t reserved = parts_.reservations.bytes();
  ArrayStatus status{
      .name = parts_.context.label.name,
      .uuid = to_string(parts_.context.array()),
      .state = array_state(),
      .volume = {.size = reserved,
                 .used = std::min(reserved, parts_.space.used_slots() * stripe_size),
                 .lost = parts_.damage.lost().ranges()},
      .max_size = std::max(reserved, parts_.space.capacity(manifest.shape, manifest.spare_room)),
      .stripe_size = stripe_size,
      .shape = manifest.shape,
      .can_lose = can_lose(),
      .read_only = parts_.condition.read_only(),
      .job_rate = manifest.jobs.rate,
      .last_scrub = manifest.jobs.last_scrub};
  status.log_parity = manifest.parity_of_log();
  status.format = parts_.manifest.format();
  if (!parts_.journal.empty())
    status.pending = std::max<uint64_t>(parts_.journal.checkpoint_work(), 1) * kBlockSize;
  for (const MemberRef& member : parts_.roster.members()) {
    // One that is gone and has a successor is kept only in case it brings lost blocks back.
    // While writes wait for it, the admin has to decide.
    const bool hidden = parts_.pressure.held().empty() && member->replaced && !member->drive &&
                        has_successor(*member) &&
                        (!parts_.damage.lost().empty() || member->presence == Presence::missing);
    (hidden ? status.replaced : status.members).push_back(member_status(*member));
  }
  for (const auto& [stripe, members] : parts_.pressure.held()) {
    status.held_writes.push_back({parts_.reservations.range_of(stripe), members});
  }
  describe_places(status);
  describe_unfinished_work(status);
  return status;
}

}  // namespace nmraid
