#include "array/pool/jobs/reporter.h"

#include <algorithm>

#include "array/pool/jobs/shape_commands.h"
#include "array/pool/jobs/seating.h"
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

void describe_coverage(const Store& store, const Member& spare, MemberStatus& status) {
  for (const MemberRef& member : store.roster.members()) {
    if (member->spare() || member->replaced) continue;
    const bool fits = spare.size >= size_for_seat(store, member->seat);
    (fits ? status.stands_in_for : status.too_small_for).push_back(member->id);
  }
}

// A store that has stopped rebuilds nothing, so there only a complete successor counts.
bool has_successor(const Store& store, const Member& member) {
  if (member.spare() || !store.roster.online(member.seat)) return false;
  return !store.stopped() || store.roster.health(member.seat) < SeatHealth::behind;
}

MemberStatus status_of(const Store& store, const Member& member) {
  const bool present = member.drive && member.drive->is_open();
  MemberStatus status{.id = member.id,
                      .path = member.path,
                      .size = member.size,
                      .state = state_of(member, present, store.writable()),
                      .errors = {member.read_errors, member.write_errors, member.checksum_errors},
                      .failing = store.roster.failing(member)};
  status.leaving =
      member.replaced || (!member.spare() && store.space.use_of(member.seat) == SeatUse::leaving);
  status.uuid = to_string(member.uuid);
  status.disk = member.disk;
  status.recent_errors = recent_errors(member.health, store.context.runtime.unix_seconds());
  status.damage = member.health.damage;
  status.reserve = member.spare();
  status.behind = !member.spare() && !member.gaps.empty();
  const auto seat = std::ranges::find(store.manifest.seats, member.seat, &SeatRecord::id);
  if (seat != store.manifest.seats.end()) {
    const uint64_t regions = seat->regions - store.space.free_regions(seat->id);
    status.used = regions * store.context.geometry().region_blocks * kBlockSize;
  }
  if (!present) {
    status.reason = reason_for_absence(member);
    status.kept_out = member.kept_out();
    status.succeeded = has_successor(store, member);
    return status;
  }
  if (member.spare()) describe_coverage(store, member, status);
  status.reads = member.drive->traffic(IoKind::read);
  status.writes = member.drive->traffic(IoKind::write);
  status.flushes = member.drive->traffic(IoKind::flush);
  status.slow = store.roster.slow(member);
  status.full = member.drive->out_of_space();
  return status;
}

ArrayState state_of(const Store& store) {
  if (store.condition.halted() || store.space.margin(SeatHealth::behind) < 0) {
    return ArrayState::failed;
  }
  const bool whole = std::ranges::all_of(store.manifest.seats, [&](const SeatRecord& seat) {
    return store.roster.health(seat.id) == SeatHealth::complete;
  });
  return whole && store.damage.lost().empty() ? ArrayState::healthy : ArrayState::degraded;
}

// The blocks that are coded with a lost one have used up their redundancy.
unsigned can_lose(const Store& store) {
  return store.condition.halted() || !store.damage.lost().empty() ? 0 : store.can_lose();
}

void describe_places(const Store& store, ArrayStatus& status) {
  status.halted = store.condition.halted();
  status.members_lacking =
      status.halted ? store.lacks_members() : store.space.margin(SeatHealth::absent) < 0;
  status.at_member_limit = store.roster.members().size() >= Manifest::kMaxMembers;
  status.vacancies = vacancies_of(store);
  status.released = store.roster.released();
  for (const SeatRecord& seat : store.manifest.seats) {
    const bool holds_data = store.space.free_regions(seat.id) < seat.regions;
    if (holds_data && store.roster.health(seat.id) != SeatHealth::complete)
      ++status.unprotected_places;
  }
}

void describe_unfinished_work(const Store& store, ArrayStatus& status) {
  const JobsRecord& jobs = store.manifest.jobs;
  status.moving = jobs.moving;
  status.scrubbing = jobs.scrubbing;
  status.volume.growing_to = jobs.wanted_size;
  for (const auto& [shape, groups] : store.space.groups_by_shape()) {
    if (shape == store.manifest.shape) continue;
    const Result<ReshapeReport> back = plan_reshape(store, shape);
    status.old_shapes.push_back({shape, 0, static_cast<bool>(back)});
  }
  if (status.old_shapes.empty()) return;
  for (const auto& [id, group] : store.space.groups()) {
    const auto old = std::ranges::find(status.old_shapes, group->shape, &OldShape::shape);
    if (old != status.old_shapes.end()) old->bytes += group->used * status.stripe_size;
  }
  std::ranges::sort(status.old_shapes, std::greater(), &OldShape::bytes);
}

RunRecord run_of(const Store& store) {
  RunRecord run{.epoch = store.manifest.epoch};
  for (const MemberRef& member : store.roster.members()) {
    if (member->online()) run.member_uuids.push_back(to_string(member->uuid));
  }
  return run;
}

}  // namespace

ArrayStatus status_of(const Store& store) {
  const Manifest& manifest = store.manifest;
  const uint64_t stripe_size = store.context.geometry().stripe_size();
  ArrayStatus status{
      .name = store.context.label.name,
      .uuid = to_string(store.context.array()),
      .state = state_of(store),
      .volume = {.size = manifest.size,
                 .used = std::min(manifest.size, store.space.used_slots() * stripe_size),
                 .lost = store.damage.lost().ranges()},
      .max_size =
          std::max(manifest.size, store.space.capacity(manifest.shape, manifest.spare_room)),
      .stripe_size = stripe_size,
      .shape = manifest.shape,
      .can_lose = can_lose(store),
      .read_only = store.condition.read_only(),
      .job_rate = manifest.jobs.rate,
      .last_scrub = manifest.jobs.last_scrub};
  status.format = store.manifest.format();
  if (store.writable()) status.run = run_of(store);
  if (!store.accepts_writes()) {
    status.write_problem = store.problem().message;
  }
  for (const MemberRef& member : store.roster.members()) {
    // One that is gone and has a successor is kept only in case it brings lost blocks back.
    // While writes wait for it, the admin has to decide.
    const bool hidden = store.pressure.held().empty() && member->replaced && !member->drive &&
                        has_successor(store, *member) &&
                        (!store.damage.lost().empty() || member->presence == Presence::missing);
    (hidden ? status.replaced : status.members).push_back(status_of(store, *member));
  }
  for (const auto& [stripe, members] : store.pressure.held()) {
    status.held_writes.push_back({store.range_of(stripe), members});
  }
  describe_places(store, status);
  describe_unfinished_work(store, status);
  return status;
}

void add_cached_writes(const Store& store, const WriteCache& cache, ArrayStatus& status) {
  const uint64_t metadata =
      store.journal.empty() ? 0 : std::max<uint64_t>(store.journal.checkpoint_work(), 1);
  status.pending = (cache.blocks() + store.recovered.count() + metadata) * kBlockSize;
  status.cache_size = cache.capacity() * kBlockSize;
  status.cache_used = cache.blocks() * kBlockSize;
  status.intent_log_incomplete = store.recovered.incomplete();
  RangeSet lost = store.damage.lost();
  for (uint64_t stripe = cache.next_stripe(0); stripe != kAllStripes;
       stripe = cache.next_stripe(stripe + 1)) {
    if (lost.overlaps(store.range_of(stripe))) {
      for (const uint64_t block : cache.blocks_of(stripe))
        lost.erase({block * kBlockSize, kBlockSize});
    }
    // A stripe that is being written may have its slot already.
    if (store.gate.locked(stripe) || !store.map.known_unwritten(stripe)) continue;
    if (cache.holds_data(stripe))
      status.volume.used = std::min(status.volume.size, status.volume.used + status.stripe_size);
  }
  status.volume.lost = lost.ranges();
}

}  // namespace nmraid
