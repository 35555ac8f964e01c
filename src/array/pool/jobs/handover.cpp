// A seat changes hands in three steps, each of which is recorded before the next:
//   1. The successor is seated with a gap over everything, and the others are marked `replaced`.
//      From then on all that are online get every write.
//   2. The rebuild closes the successor's gaps.
//   3. The replaced members are retired. If the successor drops out first, it is the one to go.
//
// When a member returns while a spare is taking its seat, the one that lacks more is marked
// `replaced`. It keeps what it holds until the other is complete, and then becomes a spare.
//
// Invariants:
//   - Every seat has exactly one member that is not marked `replaced`, online or not: its heir.
//   - A member that was ever complete goes only when another of its seat is complete. The one
//     exception is a member that is away, in an array that can list no more.
//   - Nor does it go while an absent member may have the table that would prove its blocks.
//   - A disk's labels or manifests are erased only after a manifest without it is durable.

#include "array/pool/jobs/handover.h"

#include <algorithm>
#include <tuple>

#include "array/pool/members/seat_role.h"
#include "array/pool/stripes/absent_members.h"

namespace nmraid {
namespace {

// A contest looks at this many stripes in each of this many parts of the pool.
constexpr uint64_t kSampledStripes = 256;
constexpr uint64_t kSampledParts = 64;

bool never_complete(const MemberRef& member) {
  return std::ranges::any_of(member->gaps, [](const Gap& gap) {
    return gap.since == 0 && gap.first_stripe != kPastAllStripes && !gap.doubtful;
  });
}

}  // namespace

std::optional<Handover::Contest> Handover::contest_for(SeatId seat) const {
  // Then the successor must first get whatever only the original can give.
  if (!parts_.damage.lost().empty()) return {};
  Contest contest;
  for (const MemberRef& member : parts_.roster.members_of(seat)) {
    if (!member->succession.spare_afterwards || !member->online()) continue;
    if (member->replaced && !member->weighed && is_sound(*member)) contest.original = member;
    if (!member->replaced && !member->complete()) contest.spare = member;
  }
  if (!contest.original || !contest.spare) return {};
  return contest;
}

// How many more of the sampled stripes the spare lacks than the original.
Task<int64_t> Handover::lead_of_original(Contest contest) const {
  int64_t lead = 0;
  const StripeMap::Filter weigh = [&](uint64_t stripe, const MapEntry& entry) {
    if (contest.spare->missed(stripe, entry)) ++lead;
    if (contest.original->missed(stripe, entry)) --lead;
    return true;
  };
  const uint64_t part = divide_up(parts_.reservations.end_stripe(), kSampledParts);
  for (uint64_t first = 0; first < parts_.reservations.end_stripe(); first += part) {
    uint64_t cursor = first;
    for (uint64_t seen = 0; seen < kSampledStripes && cursor < first + part;) {
      const auto stripes =
          co_await parts_.map.next_written(cursor, first + part, kSampledStripes - seen, &weigh);
      if (!stripes) break;
      seen += stripes->size();
    }
  }
  co_return lead;
}

// It keeps a gap over everything, so that a read which is still under way blames it for nothing.
Task<> Handover::make_spare(const CommitLock& lock, MemberRef member) const {
  const DriveRef drive = member->drive;
  take_step(*member, parts_.roster.members_of(member->seat).size(), SeatEvent::unseated);
  parts_.roster.move_to_seat(member, kNoSeat);
  member->gaps = {Gap::everything()};
  choose_heirs();
  co_await parts_.keeper.publish(lock);
  if (parts_.condition.stopped()) co_return;
  // A spare gets no manifests, so its last would in time mark it as away for too long.
  IoBatch batch(parts_.context.runtime);
  for (unsigned place = 0; place < 4; ++place) {
    batch.write(*drive, parts_.context.geometry().manifest_start(place / 2, place % 2),
                {Buffer::shared_zeros(kBlockSize)});
  }
  co_await batch.wait();
  batch.flush(*drive);
  co_await batch.wait();
  if (member->drive != drive) co_return;
  parts_.context.emit(LogLevel::info, EventKind::member_added, member->title() + " is a spare now",
                      member->id);
}

Task<> Handover::unseat(const CommitLock& lock, MemberRef member) const {
  if (member->succession.spare_afterwards && is_sound(*member)) {
    co_return co_await make_spare(lock, member);
  }
  const std::vector<MemberRef> leaving = {member};
  co_await dismiss(lock, leaving);
}

// While the former member is away, only a successor that `replace` has brought is taken out.
MemberRef Handover::successor_to_undo() const {
  for (const MemberRef& member : parts_.roster.members()) {
    if (member->spare() || !never_complete(member)) continue;
    const auto takes_over = [&](const MemberRef& other) {
      if (other == member) return false;
      return member->succession.by_replace || (other->online() && !never_complete(other));
    };
    if (std::ranges::any_of(parts_.roster.members_of(member->seat), takes_over)) return member;
  }
  return nullptr;
}

Task<Status> Handover::seat_member(MemberRef member, DriveRef drive, SeatId seat,
                                   Successor how) const {
  // It may have had another seat, and no write for that one may land on it later.
  if (how == Successor::spare) co_await parts_.gate.wait_for_changes();
  const auto lock = co_await parts_.journal.lock();
  co_await parts_.journal.checkpoint(lock);
  if (parts_.condition.stopped()) co_return parts_.condition.error();
  const std::vector<MemberRef> others = parts_.roster.members_of(seat);
  const bool crowded =
      how != Successor::spare && parts_.roster.members().size() >= Manifest::kMaxMembers;
  const auto absent = std::ranges::find(others, nullptr, &Member::drive);
  if (!drive->is_open() || others.empty() || (crowded && absent == others.end())) {
    co_return fail(Errc::io, "{} could not take the place; see 'nmraid status'", drive->path());
  }
  require(member->spare(), "a member has one seat");
  const bool vacant = !parts_.roster.online(seat);
  for (const MemberRef& other : others) {
    bool& afterwards = other->succession.spare_afterwards;
    afterwards = how == Successor::spare && (afterwards || (vacant && !other->replaced));
    other->succession.kept = false;
    // The successor may be the same disk, with its discards still to come.
    if (!other->drive && !other->discarding.empty() &&
        other->discards_lapse_at >= member->discards_lapse_at) {
      member->discarding = other->discarding;
      member->discards_lapse_at = other->discards_lapse_at;
    }
  }
  member->gaps = {Gap::everything()};
  member->succession = {.spare_afterwards = how == Successor::spare,
                        .by_replace = how == Successor::replacement};
  take_step(*member, 0, SeatEvent::take_over);
  parts_.roster.move_to_seat(member, seat);
  pass_seat_to(parts_.roster.members_of(seat), *member);
  if (crowded) parts_.roster.erase(*absent);
  co_await parts_.admission.join_member(lock, member, drive);
  if (parts_.condition.stopped()) co_return parts_.condition.error();
  if (!member->drive)
    co_return fail(Errc::io, "{} failed at once: {}", member->title(), member->drop_reason);
  parts_.context.emit(LogLevel::info, EventKind::member_added,
                      member->title() + " is being rebuilt", member->id);
  co_return Status();
}

void Handover::choose_heirs() const {
  const auto drawbacks = [&](const MemberRef& member) {
    return std::tuple(!member->online(), !member->gaps.empty(), never_complete(member),
                      !is_sound(*member));
  };
  for (const SeatRecord& seat : parts_.manifest.seats) {
    const auto& members = parts_.roster.members_of(seat.id);
    require(!members.empty(), "every seat keeps a member");
    if (members.size() == 1 || !has_one_heir(members))
      pass_seat_to(members, *std::ranges::min(members, {}, drawbacks));
  }
}

bool Handover::is_sound(const Member& member) const {
  return member.online() && !parts_.roster.failing(member) &&
         member.health.damage != MemberDamage::unrepairable;
}

bool Handover::is_contested(SeatId seat) const {
  return contest_for(seat).has_value();
}

Task<> Handover::decide_contest(SeatId seat) const {
  const std::optional<Contest> contest = contest_for(seat);
  if (!contest) co_return;
  contest->original->weighed = contest->spare->weighed = true;
  const int64_t lead = co_await lead_of_original(*contest);
  if (lead < 0 || !contest->original->online()) co_return;
  pass_seat_to(parts_.roster.members_of(seat), *contest->original);
  // A failure has halted the store.
  static_cast<void>(co_await parts_.journal.save());
}

bool gives_way(const Roster& roster, const Member& member) {
  const auto takes_over = [](const MemberRef& other) {
    return other->online() && !other->replaced;
  };
  return member.replaced && member.succession.spare_afterwards &&
         std::ranges::any_of(roster.members_of(member.seat), takes_over);
}

bool Handover::may_hold_lost_blocks(const Member& member) const {
  if (member.drive && member.replaced && member.uncopied_stripe) {
    const auto awaited = [](const MemberRef& other) { return !other->spare() && other->awaited(); };
    return parts_.damage.lost().overlaps(parts_.reservations.range_of(*member.uncopied_stripe)) &&
           std::ranges::any_of(parts_.roster.members(), awaited);
  }
  const bool lacking = !parts_.damage.lost().empty() || !parts_.pressure.held().empty();
  return lacking && !member.drive && !member.spare() && !member.given_up();
}

MemberRef Handover::superfluous_member(SeatId seat) const {
  const auto& members = parts_.roster.members_of(seat);
  const bool successor_ready = std::ranges::any_of(
      members, [](const MemberRef& member) { return member->complete() && !member->replaced; });
  const bool any_ready = std::ranges::any_of(members, &Member::complete);
  for (const MemberRef& member : members) {
    // It is kept for as long as it might bring lost blocks back.
    if (may_hold_lost_blocks(*member)) continue;
    if (member->replaced ? successor_ready : any_ready && !member->drive) return member;
  }
  return nullptr;
}

// A rebuild writes only verified blocks, so it passes over a stripe that has no table.
Task<std::optional<uint64_t>> Handover::find_uncopied_stripe(SeatId seat) const {
  const uint64_t stripe_size = parts_.context.geometry().stripe_size();
  for (uint64_t number = 0; !parts_.condition.stopped(); ++number) {
    const ByteRange lost = parts_.damage.lost().first_from(number * stripe_size);
    if (lost.length == 0) break;
    number = std::max(number, lost.offset / stripe_size);
    const StripeRef stripe = co_await parts_.versions.get(number);
    if (!stripe || stripe->table || !stripe->slot) continue;
    if (std::ranges::count(stripe->slot->group->regions, seat, &Region::seat) != 0 &&
        !awaited_members(parts_.roster, *stripe).empty()) {
      co_return number;
    }
  }
  co_return std::nullopt;
}

Task<> Handover::retire(MemberRef member) const {
  if (member->drive) {
    const bool rechecked = co_await parts_.repair.recheck_lost_blocks();
    if (!rechecked) co_return;
    member->uncopied_stripe = co_await find_uncopied_stripe(member->seat);
    if (member->uncopied_stripe) {
      log_warning("{} stays until the absent members are back, since it may hold lost blocks",
                  member->title());
    }
  }
  const auto lock = co_await parts_.journal.lock();
  const SeatId seat = member->seat;
  if (superfluous_member(seat) != member) co_return;

  co_await unseat(lock, member);
}

Task<bool> Handover::undo_replacements() const {
  const auto lock = co_await parts_.journal.lock();
  bool undone = false;
  while (const MemberRef member = successor_to_undo()) {
    if (parts_.condition.stopped()) break;
    for (const MemberRef& other : parts_.roster.members_of(member->seat)) {
      other->succession.kept = other->online() && !is_sound(*other);
    }
    co_await unseat(lock, member);
    undone = true;
  }
  co_return undone;
}

Task<> Handover::dismiss(const CommitLock& lock, std::vector<MemberRef> members) const {
  std::vector<DriveRef> drives;
  for (const MemberRef& member : members) {
    parts_.roster.erase(member);
    if (!member->drive) continue;
    parts_.roster.note_released(*member);
    member->drive->listen({});
    drives.push_back(std::exchange(member->drive, nullptr));
  }
  choose_heirs();
  co_await parts_.keeper.publish(lock);
  for (const DriveRef& drive : drives) {
    Status erased;
    if (!parts_.condition.stopped()) erased = co_await erase_labels(parts_.context.runtime, drive);
    if (!erased) log_warning("{}", erased.error().message);
    drive->close();
  }
  if (parts_.condition.stopped()) co_return;
  for (const MemberRef& member : members) {
    parts_.context.emit(LogLevel::info, EventKind::member_removed,
                        member->title() + " has left the array", member->id);
  }
}

}  // namespace nmraid
