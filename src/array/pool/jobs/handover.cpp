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
//   - A disk's labels or manifests are erased only after a manifest without it is durable.

#include "array/pool/jobs/handover.h"

#include <algorithm>
#include <tuple>

#include "array/pool/assembly/activate.h"
#include "array/pool/stripes/stripe_repair.h"

namespace nmraid {
namespace {

// A contest looks at this many stripes in each of this many parts of the volume.
constexpr uint64_t kSampledStripes = 256;
constexpr uint64_t kSampledParts = 64;

bool never_complete(const MemberRef& member) {
  return std::ranges::any_of(member->gaps, [](const Gap& gap) {
    return gap.since == 0 && gap.first_stripe != kPastAllStripes && !gap.doubtful;
  });
}

// Those that have come back, and the spare that is taking their seat.
struct Contest {
  MemberRef original;
  MemberRef spare;
};

std::optional<Contest> contest_for(const Store& store, SeatId seat) {
  // Then the successor must first get whatever only the original can give.
  if (!store.damage.lost().empty()) return {};
  Contest contest;
  for (const MemberRef& member : store.roster.members_of(seat)) {
    if (!member->succession.spare_afterwards || !member->online()) continue;
    if (member->replaced && !member->weighed && is_sound(store, *member)) contest.original = member;
    if (!member->replaced && !member->complete()) contest.spare = member;
  }
  if (!contest.original || !contest.spare) return {};
  return contest;
}

// How many more of the sampled stripes the spare lacks than the original.
Task<int64_t> lead_of_original(Store& store, Contest contest) {
  int64_t lead = 0;
  const StripeMap::Filter weigh = [&](uint64_t stripe, const MapEntry& entry) {
    if (contest.spare->missed(stripe, entry)) ++lead;
    if (contest.original->missed(stripe, entry)) --lead;
    return true;
  };
  const uint64_t part = divide_up(store.stripes(), kSampledParts);
  for (uint64_t first = 0; first < store.stripes(); first += part) {
    uint64_t cursor = first;
    for (uint64_t seen = 0; seen < kSampledStripes && cursor < first + part;) {
      const auto stripes =
          co_await store.map.next_written(cursor, first + part, kSampledStripes - seen, &weigh);
      if (!stripes) break;
      seen += stripes->size();
    }
  }
  co_return lead;
}

// It keeps a gap over everything, so that a read which is still under way blames it for nothing.
Task<> make_spare(Store& store, const CommitLock& lock, MemberRef member) {
  const DriveRef drive = member->drive;
  store.roster.move_to_seat(member, kNoSeat);
  member->gaps = {Gap::everything()};
  member->replaced = false;
  member->succession = {};
  choose_heirs(store);
  co_await store.keeper.publish(lock);
  if (store.stopped()) co_return;
  // A spare gets no manifests, so its last would in time mark it as away for too long.
  IoBatch batch(store.context.runtime);
  for (unsigned place = 0; place < 4; ++place) {
    batch.write(*drive, store.context.geometry().manifest_start(place / 2, place % 2),
                {Buffer::shared_zeros(kBlockSize)});
  }
  co_await batch.wait();
  batch.flush(*drive);
  co_await batch.wait();
  if (member->drive != drive) co_return;
  store.context.emit(LogLevel::info, EventKind::member_added, member->title() + " is a spare now",
                     member->id);
}

Task<> unseat(Store& store, const CommitLock& lock, MemberRef member) {
  if (member->succession.spare_afterwards && is_sound(store, *member)) {
    co_return co_await make_spare(store, lock, member);
  }
  const std::vector<MemberRef> leaving = {member};
  co_await dismiss(store, lock, leaving);
}

// While the former member is away, only a successor that `replace` has brought is taken out.
MemberRef successor_to_undo(const Store& store) {
  for (const MemberRef& member : store.roster.members()) {
    if (member->spare() || !never_complete(member)) continue;
    const auto takes_over = [&](const MemberRef& other) {
      if (other == member) return false;
      return member->succession.by_replace || (other->online() && !never_complete(other));
    };
    if (std::ranges::any_of(store.roster.members_of(member->seat), takes_over)) return member;
  }
  return nullptr;
}

}  // namespace

Task<Status> seat_member(Store& store, MemberRef member, DriveRef drive, SeatId seat,
                         Successor how) {
  // It may have had another seat, and no write for that one may land on it later.
  if (how == Successor::spare) co_await store.gate.wait_for_changes();
  const auto lock = co_await store.journal.lock();
  co_await store.journal.checkpoint(lock);
  if (store.stopped()) co_return store.problem();
  const std::vector<MemberRef> others = store.roster.members_of(seat);
  const bool crowded =
      how != Successor::spare && store.roster.members().size() >= Manifest::kMaxMembers;
  const auto absent = std::ranges::find(others, nullptr, &Member::drive);
  if (!drive->is_open() || others.empty() || (crowded && absent == others.end())) {
    co_return fail(Errc::io, "{} could not take the place; see 'nmraid status'", drive->path());
  }
  require(member->spare(), "a member has one seat");
  const bool vacant = !store.roster.online(seat);
  for (const MemberRef& other : others) {
    bool& afterwards = other->succession.spare_afterwards;
    afterwards = how == Successor::spare && (afterwards || (vacant && !other->replaced));
    other->succession.kept = false;
    other->replaced = true;
  }
  member->gaps = {Gap::everything()};
  member->succession = {.spare_afterwards = how == Successor::spare,
                        .by_replace = how == Successor::replacement};
  store.roster.move_to_seat(member, seat);
  if (crowded) store.roster.erase(*absent);
  co_await join_member(store, lock, member, drive);
  if (store.stopped()) co_return store.problem();
  if (!member->drive)
    co_return fail(Errc::io, "{} failed at once: {}", member->title(), member->drop_reason);
  store.context.emit(LogLevel::info, EventKind::member_added, member->title() + " is being rebuilt",
                     member->id);
  co_return Status();
}

void choose_heirs(Store& store) {
  const auto drawbacks = [&](const MemberRef& member) {
    return std::tuple(!member->online(), !member->gaps.empty(), never_complete(member),
                      !is_sound(store, *member));
  };
  for (const SeatRecord& seat : store.manifest.seats) {
    const auto& members = store.roster.members_of(seat.id);
    require(!members.empty(), "every seat keeps a member");
    if (members.size() == 1) members[0]->succession = {.kept = members[0]->succession.kept};
    if (std::ranges::count(members, false, &Member::replaced) == 1) continue;
    const MemberRef heir = std::ranges::min(members, {}, drawbacks);
    for (const MemberRef& member : members) member->replaced = member != heir;
  }
}

bool is_sound(const Store& store, const Member& member) {
  return member.online() && !store.roster.failing(member) &&
         member.health.damage != MemberDamage::unrepairable;
}

bool is_contested(const Store& store, SeatId seat) {
  return contest_for(store, seat).has_value();
}

Task<> decide_contest(Store& store, SeatId seat) {
  const std::optional<Contest> contest = contest_for(store, seat);
  if (!contest) co_return;
  contest->original->weighed = contest->spare->weighed = true;
  const int64_t lead = co_await lead_of_original(store, *contest);
  if (lead < 0 || !contest->original->online()) co_return;
  contest->original->replaced = false;
  contest->spare->replaced = true;
  // A failure has halted the store.
  static_cast<void>(co_await store.journal.save());
}

bool gives_way(const Store& store, const Member& member) {
  const auto takes_over = [](const MemberRef& other) {
    return other->online() && !other->replaced;
  };
  return member.replaced && member.succession.spare_afterwards &&
         std::ranges::any_of(store.roster.members_of(member.seat), takes_over);
}

bool may_hold_lost_blocks(const Store& store, const Member& member) {
  const bool lacking = !store.damage.lost().empty() || !store.pressure.held().empty();
  return lacking && !member.drive && !member.spare() && !member.holds_nothing_of(0);
}

MemberRef superfluous_member(const Store& store, SeatId seat) {
  const auto& members = store.roster.members_of(seat);
  const bool successor_ready = std::ranges::any_of(
      members, [](const MemberRef& member) { return member->complete() && !member->replaced; });
  const bool any_ready = std::ranges::any_of(members, &Member::complete);
  for (const MemberRef& member : members) {
    // One that is away is kept for as long as it might bring lost blocks back.
    if (may_hold_lost_blocks(store, *member)) continue;
    if (member->replaced ? successor_ready : any_ready && !member->drive) return member;
  }
  return nullptr;
}

Task<> retire(Store& store, MemberRef member) {
  if (member->drive) {
    const bool rechecked = co_await recheck_lost_blocks(store);
    if (!rechecked) co_return;
  }
  const auto lock = co_await store.journal.lock();
  const SeatId seat = member->seat;
  if (superfluous_member(store, seat) != member) co_return;

  co_await unseat(store, lock, member);
}

Task<bool> undo_replacements(Store& store) {
  const auto lock = co_await store.journal.lock();
  bool undone = false;
  while (const MemberRef member = successor_to_undo(store)) {
    if (store.stopped()) break;
    for (const MemberRef& other : store.roster.members_of(member->seat)) {
      other->succession.kept = other->online() && !is_sound(store, *other);
    }
    co_await unseat(store, lock, member);
    undone = true;
  }
  co_return undone;
}

Task<> dismiss(Store& store, const CommitLock& lock, std::vector<MemberRef> members) {
  std::vector<DriveRef> drives;
  for (const MemberRef& member : members) {
    store.roster.erase(member);
    if (!member->drive) continue;
    store.roster.note_released(*member);
    member->drive->listen({});
    drives.push_back(std::exchange(member->drive, nullptr));
  }
  choose_heirs(store);
  co_await store.keeper.publish(lock);
  for (const DriveRef& drive : drives) {
    Status erased;
    if (!store.stopped()) erased = co_await erase_labels(store.context.runtime, drive);
    if (!erased) log_warning("{}", erased.error().message);
    drive->close();
  }
  if (store.stopped()) co_return;
  for (const MemberRef& member : members) {
    store.context.emit(LogLevel::info, EventKind::member_removed,
                       member->title() + " has left the array", member->id);
  }
}

}  // namespace nmraid
