#include "array/pool/jobs/member_commands.h"

#include <algorithm>

#include "array/pool/assembly/activate.h"
#include "array/pool/jobs/seat_sizes.h"
#include "array/pool/jobs/metadata_check.h"
#include "array/pool/jobs/seating.h"
#include "array/pool/jobs/handover.h"
#include "array/pool/members/election.h"

namespace nmraid {
namespace {

using Role = AddReport::Role;

uint64_t regions_left(const Store& store) {
  uint64_t regions = store.context.geometry().max_regions();
  for (const SeatRecord& seat : store.manifest.seats) regions -= seat.regions;
  return regions;
}

// regions_to_use() leaves up to a thousandth of a member unused, and at least a MiB, so that a
// slightly smaller disk can replace it.
uint64_t size_for_one_region(const Geometry& geometry) {
  const uint64_t bare = geometry.member_size(1);
  return bare / 1000 * 1001 + kMiB;
}

// What a drive that the admin offers turns out to be.
struct Identity {
  // The member that it is, or was.
  MemberRef member;
  // Set when it can catch up. Otherwise it is to be overwritten.
  std::optional<Survey> survey;
};

Task<Result<Identity>> identify(Store& store, DriveRef drive, bool force) {
  auto survey = co_await survey_drive(store.context.runtime, drive);
  const std::string& path = drive->path();
  if (!survey) {
    const Errc code = survey.error().code;
    if (code == Errc::not_found || (code != Errc::io && force)) co_return Identity();
    co_return fail(code, "{}: {}", path, survey.error().message);
  }
  if (survey->label.array != store.context.array()) {
    if (force) co_return Identity();
    co_return fail(Errc::refused, "{} belongs to the array {}; --force overwrites it", path,
                   survey->label.name);
  }
  const MemberRef member = store.roster.find(survey->label.member);
  if (member && member->drive) {
    if (force && member->drive->path() != path) co_return Identity();
    co_return fail(Errc::refused, "{} is a copy of {}, which is in use; --force takes it as blank",
                   path, member->title());
  }
  if (survey->manifest && lineage(*survey->manifest, store.manifest) != Lineage::ancestor) {
    if (force) co_return Identity{member, {}};
    co_return fail(Errc::refused,
                   "{} has diverged: it was written apart from this array, or has been away too "
                   "long. It is never merged; --force overwrites it",
                   path);
  }
  if (!member) co_return Identity();
  co_return Identity{member, std::move(*survey)};
}

// When the array can list no more, the successor for `seat` may take the entry of one that is away.
Task<Result<MemberRef>> label_new_member(Store& store, DriveRef drive, SeatId seat = kNoSeat) {
  const bool evicts = seat != kNoSeat && std::ranges::count(store.roster.members_of(seat), nullptr,
                                                            &Member::drive) > 0;
  if (store.roster.members().size() >= Manifest::kMaxMembers && !evicts) {
    co_return fail(Errc::refused,
                   "an array has at most {} members; remove one first, or fail the one to replace",
                   Manifest::kMaxMembers);
  }
  Label label = store.context.label;
  label.member = random_uuid(store.context.runtime);
  const Status status = co_await initialise_member(store.context.runtime, drive, label);
  if (!status) co_return status.error();
  auto member = std::make_shared<Member>();
  member->id = store.roster.unused_id();
  member->uuid = label.member;
  member->path = drive->path();
  co_return member;
}

Task<Result<MemberId>> add_successor(Store& store, DriveRef drive, SeatId seat, Successor how) {
  if (const Status fits = check_size(*drive, size_for_seat(store, seat)); !fits)
    co_return fits.error();
  const auto member = co_await label_new_member(store, drive, seat);
  if (!member) co_return member.error();
  const Status status = co_await seat_member(store, *member, drive, seat, how);
  if (!status) co_return status.error();
  co_return (*member)->id;
}

Task<Result<MemberId>> add_spare(Store& store, DriveRef drive) {
  const auto smallest = std::ranges::min(store.manifest.seats, {}, &SeatRecord::regions);
  if (const Status fits = check_size(*drive, size_for_seat(store, smallest.id)); !fits) {
    co_return fits.error();
  }
  const auto member = co_await label_new_member(store, drive);
  if (!member) co_return member.error();
  const auto lock = co_await store.journal.lock();
  store.roster.insert(*member);
  co_await join_member(store, lock, *member, drive);
  if (store.stopped()) co_return store.problem();
  if (!(*member)->drive)
    co_return fail(Errc::io, "{} failed at once: {}", (*member)->title(), (*member)->drop_reason);
  store.context.emit(LogLevel::info, EventKind::member_added, (*member)->title() + " is a spare",
                     (*member)->id);
  co_return (*member)->id;
}

Task<Result<MemberId>> add_room(Store& store, DriveRef drive) {
  const Geometry& geometry = store.context.geometry();
  const uint64_t regions =
      std::min<uint64_t>(geometry.regions_to_use(drive->device().size()), regions_left(store));
  if (regions_left(store) == 0) {
    co_return fail(Errc::refused,
                   "the array cannot use more space than its members have; add it with --spare");
  }
  if (regions == 0) co_return check_size(*drive, size_for_one_region(geometry)).error();
  const auto made = co_await label_new_member(store, drive);
  if (!made) co_return made.error();
  const MemberRef& member = *made;
  {
    const auto lock = co_await store.journal.lock();
    co_await store.journal.checkpoint(lock);
    if (store.stopped()) co_return store.problem();
    for (member->seat = 0; !store.roster.members_of(member->seat).empty();) ++member->seat;
    member->gaps = {Gap::map_only()};
    store.keeper.add_seat(member->seat, static_cast<uint32_t>(regions));
    store.roster.insert(member);
    co_await join_member(store, lock, member, drive);
  }
  const std::vector<MemberRef> newcomer = {member};
  co_await check_map(store, newcomer, CheckMode::fill);
  const auto lock = co_await store.journal.lock();
  co_await store.roster.flush_all();
  if (member->drive == drive) member->gaps.clear();
  co_await store.keeper.publish(lock);
  if (store.stopped()) co_return store.problem();
  if (!member->drive)
    co_return fail(Errc::io, "{} failed at once: {}", member->title(), member->drop_reason);
  store.context.emit(LogLevel::info, EventKind::member_added, member->title() + " adds room",
                     member->id);
  co_return member->id;
}

// Its own former seat, or the one whose path it has; else the largest that fits, or the smallest.
SeatId choose_seat(const Store& store, std::vector<SeatId> seats, const Drive& drive,
                   const MemberRef& former) {
  std::ranges::sort(seats, std::greater(),
                    [&](SeatId seat) { return std::pair(size_for_seat(store, seat), -seat); });
  const SeatId smallest = seats.back();
  std::erase_if(seats,
                [&](SeatId seat) { return size_for_seat(store, seat) > drive.device().size(); });
  for (const SeatId seat : seats) {
    const auto& members = store.roster.members_of(seat);
    if (std::ranges::count(members, former) > 0 ||
        std::ranges::count(members, drive.path(), &Member::path) > 0) {
      return seat;
    }
  }
  return seats.empty() ? smallest : seats.front();
}

Error price_of_giving_up(const Store& store, const Member& member) {
  uint64_t bytes = 0;
  for (const ByteRange range : store.damage.lost().ranges()) bytes += range.length;
  return fail(
      Errc::refused,
      "{} cannot be read now, and {} may hold it. Once that member is removed, this data is "
      "lost for good. Bring it back with 'nmraid add {} {}', or give the data up with --force",
      format_size(bytes), member.title(), store.context.label.name, member.id);
}

Error lacks_room(const Store& store, uint64_t capacity) {
  return fail(Errc::refused,
              "the other members hold {}, and the volume needs {} more; add a member first, or "
              "shrink the file system on it, and only then the volume, with 'nmraid resize {} {}'",
              format_size(capacity), format_size(store.manifest.size - capacity),
              store.context.label.name, capacity);
}

}  // namespace

Result<MemberRef> member_for(const Store& store, const MemberKey& key) {
  for (const MemberRef& member : store.roster.members()) {
    if (key.uuid.empty() ? member->id == key.id : to_string(member->uuid) == key.uuid)
      return member;
  }
  if (!key.uuid.empty()) {
    return fail(Errc::not_found, "the disk that was member {} has left the array meanwhile",
                key.id);
  }
  return fail(Errc::not_found, "there is no member {}; 'nmraid status {}' lists them", key.id,
              store.context.label.name);
}

Dismissal::Dismissal(Store& store, const MemberKey& key) {
  const Result<MemberRef> found = member_for(store, key);
  if (!found || !(*found)->drive) return;
  member_ = *found;
  ++member_->dismissals;
  store.drop_full_members_on_their_way_out();
}

Dismissal::~Dismissal() {
  if (member_) --member_->dismissals;
}

Status check_expected(const Drive& drive, const MemberRef& found, const AddOptions& options) {
  if (options.expected_uuid.empty() || (found && to_string(found->uuid) == options.expected_uuid))
    return {};
  return fail(Errc::refused, "{} is no longer that member; to add what is there now, give its path",
              drive.path());
}

Task<Result<AddReport>> add_member(Store& store, DriveRef drive, AddOptions options) {
  auto identity = co_await identify(store, drive, options.force);
  if (!identity) co_return identity.error();
  const MemberRef known = identity->member;
  if (const Status expected = check_expected(*drive, known, options); !expected)
    co_return expected.error();
  if (options.returning_only && (!identity->survey || known->kept_out())) {
    co_return fail(Errc::refused, "{} is not a member that the array waits for", drive->path());
  }
  if (identity->survey) {
    if (options.overwritten && !known->spare()) known->add_gap({0, 1});
    const Status status = co_await take_back(store, known, std::move(*identity->survey), true);
    if (!status) co_return status.error();
    if (!options.returning_only) known->health.dropouts = 0;
    co_return AddReport{known->id, Role::returned};
  }
  const std::vector<SeatId> lost = lost_seats(store);
  const Role role = options.spare ? Role::spare : lost.empty() ? Role::room : Role::replacement;
  Result<MemberId> id = MemberId{};
  if (role == Role::spare) id = co_await add_spare(store, drive);
  if (role == Role::room) id = co_await add_room(store, drive);
  if (role == Role::replacement) {
    id = co_await add_successor(store, drive, choose_seat(store, lost, *drive, known),
                                Successor::added);
  }
  if (!id) co_return id.error();
  co_return AddReport{*id, role};
}

Task<Status> replace_member(Store& store, MemberKey key, DriveRef drive, bool force) {
  const Result<MemberRef> found = member_for(store, key);
  if (!found) co_return found.error();
  const MemberRef& old = *found;
  if (old->spare()) {
    co_return fail(Errc::refused, "{} is a spare; remove it, and add the new one with --spare",
                   old->title());
  }
  const auto identity = co_await identify(store, drive, force);
  if (!identity) co_return identity.error();
  if (identity->survey && !force) {
    co_return fail(Errc::refused, "{} is {}; 'nmraid add' takes it back, and --force overwrites it",
                   drive->path(), identity->member->title());
  }
  const auto id = co_await add_successor(store, drive, old->seat, Successor::replacement);
  if (!id) co_return id.error();
  co_return Status();
}

Task<Status> fail_member(Store& store, MemberKey key, bool give_up) {
  const Result<MemberRef> found = member_for(store, key);
  if (!found) co_return found.error();
  const MemberRef& member = *found;
  const auto lock = co_await store.journal.lock();
  // So that it has as little as possible to catch up on, should it come back.
  co_await store.journal.checkpoint(lock);
  if (store.stopped()) co_return store.problem();
  if (member->online() && !store.can_do_without(*member)) {
    co_return fail(Errc::refused,
                   "without {} data would be unreadable; restore the redundancy first, or use "
                   "'nmraid replace'",
                   member->title());
  }
  store.roster.drop(*member, Presence::ejected, "the admin has failed it");
  if (give_up && !member->spare()) store.roster.give_up(*member);
  co_await store.keeper.publish(lock);
  co_return store.outcome();
}

Task<Status> remove_member(Store& store, MemberKey key, bool give_up) {
  const Result<MemberRef> found = member_for(store, key);
  if (!found) co_return found.error();
  const MemberRef& member = *found;
  const auto lock = co_await store.journal.lock();
  // While the array refuses writes, its refusal has named the price.
  if (may_hold_lost_blocks(store, *member) && !give_up && !store.pressure.starving()) {
    co_return price_of_giving_up(store, *member);
  }
  const auto stands_in = [&](const MemberRef& other) {
    return other != member && other->online() && (other->gaps.empty() || !member->drive);
  };
  if (member->spare() || std::ranges::any_of(store.roster.members_of(member->seat), stands_in)) {
    const std::vector<MemberRef> leaving = {member};
    co_await dismiss(store, lock, leaving);
    co_return store.outcome();
  }
  const Shape& shape = store.manifest.shape;
  const auto staying = std::ranges::count_if(store.manifest.seats, [&](const SeatRecord& seat) {
    return seat.use != SeatUse::leaving && seat.id != member->seat;
  });
  if (staying < shape.width()) {
    co_return fail(Errc::refused,
                   "{} needs {} members, and {} would be left; first 'nmraid reshape' to fewer, or "
                   "use 'nmraid replace'",
                   to_string(shape), shape.width(), staying);
  }
  if (store.space.margin_after_move(SeatHealth::behind, {.seat_leaving = member->seat}) < 0) {
    co_return fail(Errc::refused,
                   "without {} too few members would be left that work; restore the others first",
                   member->title());
  }
  const uint64_t capacity = store.space.capacity(shape, 0, {member->seat});
  if (capacity < store.manifest.size) co_return lacks_room(store, capacity);
  if (store.manifest.jobs.wanted_size > capacity) store.keeper.want_size(0);
  if (may_hold_lost_blocks(store, *member)) store.roster.give_up(*member);
  start_draining(store, member->seat, SeatUse::leaving);
  co_await store.keeper.publish(lock);
  co_return store.outcome();
}

// Damage stays on record: only a scrub can show that it is gone.
Task<Status> clear_member_errors(Store& store, std::optional<MemberKey> key) {
  std::vector<MemberRef> members = store.roster.members();
  if (key) {
    const Result<MemberRef> found = member_for(store, *key);
    if (!found) co_return found.error();
    members = {*found};
  }
  for (const MemberRef& member : members) {
    member->read_errors = member->write_errors = member->checksum_errors = 0;
    member->health.recent_errors = 0;
    member->health.dropouts = 0;
    if (member->health.damage != MemberDamage::unrepairable) member->succession.kept = false;
  }
  co_return co_await store.journal.save();
}

Task<bool> use_grown_members(Store& store) {
  const std::vector<MemberRef> members = store.roster.members();
  for (const MemberRef& member : members) {
    if (store.stopped()) co_return false;
    if (!member->drive || member->drive->device().size() <= member->size) continue;
    member->size = member->drive->device().size();
    Label label = store.context.label;
    label.member = member->uuid;
    const std::vector<uint64_t> tail = {Geometry::label_blocks(member->size, label.version).back()};
    // A failure drops the member.
    static_cast<void>(co_await write_labels(store.context.runtime, member->drive, label, tail));
  }
  co_return fit_seats_to_members(store);
}

Task<Status> restore_redundancy(Store& store) {
  // A spare takes its place by itself.
  while (auto action = next_action(store)) {
    if (store.stopped()) co_return store.problem();
    co_await carry_out(store, std::move(*action));
  }
  const std::vector<SeatId> lost = lost_seats(store);
  if (lost.empty()) co_return Status();
  const Vacancies vacancies = vacancies_of(store);
  if (vacancies.others_hold == Vacancies::Room::nothing) {
    const uint64_t needed = vacancies.needed_size;
    co_return fail(Errc::refused,
                   "full redundancy needs {} more member{} of at least {} bytes ({}); give the "
                   "array the lost or a blank one with 'nmraid add {} MEMBER'",
                   lost.size(), lost.size() == 1 ? "" : "s", needed, format_size(needed),
                   store.context.label.name);
  }
  // When only what is written fits the others, the seat stays for the rest of the volume.
  const bool fits = vacancies.others_hold == Vacancies::Room::volume;
  for (const SeatId seat : lost)
    start_draining(store, seat, fits ? SeatUse::leaving : SeatUse::avoided);
  co_return co_await store.journal.save();
}

}  // namespace nmraid
