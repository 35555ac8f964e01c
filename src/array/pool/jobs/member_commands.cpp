#include "array/pool/jobs/member_commands.h"

#include <algorithm>

#include "array/pool/jobs/log_commands.h"
#include "array/pool/members/election.h"

namespace nmraid {
namespace {

using Role = AddReport::Role;

// regions_to_use() leaves up to a thousandth of a member unused, and at least a MiB, so that a
// slightly smaller disk can replace it.
uint64_t size_for_one_region(const Geometry& geometry) {
  const uint64_t bare = geometry.member_size(1);
  return bare / 1000 * 1001 + kMiB;
}

}  // namespace

uint64_t MemberCommands::regions_left() const {
  uint64_t regions = parts_.context.geometry().max_regions();
  for (const SeatRecord& seat : parts_.manifest.seats) regions -= seat.regions;
  return regions;
}

Task<Result<MemberCommands::Identity>> MemberCommands::identify(DriveRef drive, bool force) const {
  auto survey = co_await survey_drive(parts_.context.runtime, drive);
  const std::string& path = drive->path();
  if (!survey) {
    const Errc code = survey.error().code;
    if (code == Errc::not_found || (code != Errc::io && force)) co_return Identity();
    co_return fail(code, "{}: {}", path, survey.error().message);
  }
  if (survey->label.array != parts_.context.array()) {
    if (force) co_return Identity();
    co_return fail(Errc::refused, "{} belongs to the array {}; --force overwrites it", path,
                   survey->label.name);
  }
  const MemberRef member = parts_.roster.find(survey->label.member);
  if (member && member->drive) {
    if (force && member->drive->path() != path) co_return Identity();
    co_return fail(Errc::refused, "{} is a copy of {}, which is in use; --force takes it as blank",
                   path, member->title());
  }
  if (survey->manifest && lineage(*survey->manifest, parts_.manifest) != Lineage::ancestor) {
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
Task<Result<MemberRef>> MemberCommands::label_new_member(DriveRef drive, SeatId seat) const {
  const bool evicts = seat != kNoSeat && std::ranges::count(parts_.roster.members_of(seat), nullptr,
                                                            &Member::drive) > 0;
  if (parts_.roster.members().size() >= Manifest::kMaxMembers && !evicts) {
    co_return fail(Errc::refused,
                   "an array has at most {} members; remove one first, or fail the one to replace",
                   Manifest::kMaxMembers);
  }
  if (parts_.manifest.backlog.open() &&
      parts_.roster.members().size() >= BacklogRecord::kMostMembers) {
    co_return fail(Errc::busy,
                   "an array with a backlog has at most {} members; wait until 'pending' in its "
                   "status is 0",
                   BacklogRecord::kMostMembers);
  }
  Label label = parts_.context.label;
  label.member = random_uuid(parts_.context.runtime);
  const Status status = co_await initialise_member(parts_.context.runtime, drive, label);
  if (!status) co_return status.error();
  auto member = std::make_shared<Member>();
  member->id = parts_.roster.unused_id();
  member->uuid = label.member;
  member->path = drive->path();
  co_return member;
}

Task<Result<MemberId>> MemberCommands::add_successor(DriveRef drive, SeatId seat,
                                                     Successor how) const {
  if (const Status fits = check_size(*drive, parts_.space.size_for(seat)); !fits)
    co_return fits.error();
  const auto member = co_await label_new_member(drive, seat);
  if (!member) co_return member.error();
  const Status status = co_await parts_.handover.seat_member(*member, drive, seat, how);
  if (!status) co_return status.error();
  co_return (*member)->id;
}

Task<Result<MemberId>> MemberCommands::add_seatless(DriveRef drive, bool for_log) const {
  const auto smallest = std::ranges::min(parts_.manifest.seats, {}, &SeatRecord::regions);
  const Status fits = for_log ? check_log_member(parts_.context, parts_.manifest, *drive)
                              : check_size(*drive, parts_.space.size_for(smallest.id));
  if (!fits) co_return fits.error();
  const auto member = co_await label_new_member(drive);
  if (!member) co_return member.error();
  const auto lock = co_await parts_.journal.lock();
  (*member)->for_log = for_log;
  parts_.roster.insert(*member);
  co_await parts_.admission.join_member(lock, *member, drive);
  if (parts_.condition.stopped()) co_return parts_.condition.error();
  if (!(*member)->drive)
    co_return fail(Errc::io, "{} failed at once: {}", (*member)->title(), (*member)->drop_reason);
  parts_.context.emit(LogLevel::info, EventKind::member_added,
                      (*member)->title() + (for_log ? " is a log member" : " is a spare"),
                      (*member)->id);
  co_return (*member)->id;
}

Task<Result<MemberId>> MemberCommands::add_room(DriveRef drive) const {
  const Geometry& geometry = parts_.context.geometry();
  const uint64_t regions =
      std::min<uint64_t>(geometry.regions_to_use(drive->device().size()), regions_left());
  if (regions_left() == 0) {
    co_return fail(Errc::refused,
                   "the array cannot use more space than its members have; add it with --spare");
  }
  if (regions == 0) co_return check_size(*drive, size_for_one_region(geometry)).error();
  const auto made = co_await label_new_member(drive);
  if (!made) co_return made.error();
  const MemberRef& member = *made;
  {
    const auto lock = co_await parts_.journal.lock();
    co_await parts_.journal.checkpoint(lock);
    if (parts_.condition.stopped()) co_return parts_.condition.error();
    for (member->seat = 0; !parts_.roster.members_of(member->seat).empty();) ++member->seat;
    member->gaps = {Gap::map_only()};
    parts_.keeper.apply(edit::AddSeat{member->seat, static_cast<uint32_t>(regions)});
    parts_.roster.insert(member);
    co_await parts_.admission.join_member(lock, member, drive);
  }
  const std::vector<MemberRef> newcomer = {member};
  co_await parts_.metadata.check_map(newcomer, CheckMode::fill);
  const auto lock = co_await parts_.journal.lock();
  co_await parts_.roster.flush_all();
  if (member->drive == drive) member->gaps.clear();
  co_await parts_.keeper.publish(lock);
  if (parts_.condition.stopped()) co_return parts_.condition.error();
  if (!member->drive)
    co_return fail(Errc::io, "{} failed at once: {}", member->title(), member->drop_reason);
  parts_.context.emit(LogLevel::info, EventKind::member_added, member->title() + " adds room",
                      member->id);
  co_return member->id;
}

// Its own former seat, or the one whose path it has; else the largest that fits, or the smallest.
SeatId MemberCommands::choose_seat(std::vector<SeatId> seats, const Drive& drive,
                                   const MemberRef& former) const {
  std::ranges::sort(seats, std::greater(),
                    [&](SeatId seat) { return std::pair(parts_.space.size_for(seat), -seat); });
  const SeatId smallest = seats.back();
  std::erase_if(seats,
                [&](SeatId seat) { return parts_.space.size_for(seat) > drive.device().size(); });
  for (const SeatId seat : seats) {
    const auto& members = parts_.roster.members_of(seat);
    if (std::ranges::count(members, former) > 0 ||
        std::ranges::count(members, drive.path(), &Member::path) > 0) {
      return seat;
    }
  }
  return seats.empty() ? smallest : seats.front();
}

Error MemberCommands::price_of_giving_up(const Member& member) const {
  uint64_t bytes = 0;
  for (const ByteRange range : parts_.damage.lost().ranges()) bytes += range.length;
  if (member.drive) {
    return fail(Errc::refused,
                "{} cannot be read now, and {} may hold it. Bring the absent members back first, "
                "or give the data up with --force",
                format_size(bytes), member.title());
  }
  return fail(
      Errc::refused,
      "{} cannot be read now, and {} may hold it. Once that member is removed, this data is "
      "lost for good. Bring it back with 'nmraid add {} {}', or give the data up with --force",
      format_size(bytes), member.title(), parts_.context.label.name, member.id);
}

Error MemberCommands::lacks_room(uint64_t capacity) const {
  if (parts_.manifest.has_catalog) {
    return fail(Errc::refused,
                "the other members hold {}, and the volumes use or reserve {} more; add a member "
                "first, or free that much: 'nmraid list {}' shows who has it",
                format_size(capacity), format_size(parts_.reservations.bytes() - capacity),
                parts_.context.label.name);
  }
  return fail(Errc::refused,
              "the other members hold {}, and the volume needs {} more; add a member first, or "
              "shrink the file system on it, and only then the volume, with 'nmraid resize {} {}'",
              format_size(capacity), format_size(parts_.reservations.bytes() - capacity),
              parts_.context.label.name, capacity);
}

Result<MemberRef> MemberCommands::member_for(const MemberKey& key) const {
  for (const MemberRef& member : parts_.roster.members()) {
    if (key.uuid.empty() ? member->id == key.id : to_string(member->uuid) == key.uuid)
      return member;
  }
  if (!key.uuid.empty()) {
    return fail(Errc::not_found, "the disk that was member {} has left the array meanwhile",
                key.id);
  }
  return fail(Errc::not_found, "there is no member {}; 'nmraid status {}' lists them", key.id,
              parts_.context.label.name);
}

Dismissal::Dismissal(const Result<MemberRef>& member) {
  if (!member || !(*member)->drive) return;
  member_ = *member;
  ++member_->dismissals;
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

Task<Result<AddReport>> MemberCommands::add_member(DriveRef drive, AddOptions options) const {
  auto identity = co_await identify(drive, options.force);
  if (!identity) co_return identity.error();
  const MemberRef known = identity->member;
  if (const Status expected = check_expected(*drive, known, options); !expected)
    co_return expected.error();
  if (options.returning_only && (!identity->survey || known->kept_out())) {
    co_return fail(Errc::refused, "{} is not a member that the array waits for", drive->path());
  }
  if (identity->survey) {
    if (options.overwritten && !known->spare()) known->add_gap({0, 1});
    const Status status =
        co_await parts_.admission.take_back(known, std::move(*identity->survey), true);
    if (!status) co_return status.error();
    if (!options.returning_only) known->health.dropouts = 0;
    co_return AddReport{known->id, Role::returned};
  }
  const std::vector<SeatId> lost = parts_.seating.lost_seats();
  Role role = options.spare ? Role::spare : lost.empty() ? Role::room : Role::replacement;
  if (options.log) role = Role::log;
  const bool suits_log = !options.log && would_suit_log(parts_.roster, *drive);
  Result<MemberId> id = MemberId{};
  if (role == Role::spare || role == Role::log) id = co_await add_seatless(drive, options.log);
  if (role == Role::room) id = co_await add_room(drive);
  if (role == Role::replacement) {
    id = co_await add_successor(drive, choose_seat(lost, *drive, known), Successor::added);
  }
  if (!id) co_return id.error();
  co_return AddReport{*id, role, suits_log};
}

Task<Status> MemberCommands::replace_member(MemberKey key, DriveRef drive, bool force) const {
  const Result<MemberRef> found = member_for(key);
  if (!found) co_return found.error();
  const MemberRef& old = *found;
  if (old->spare()) {
    co_return fail(Errc::refused, "{} is a {}; add the new one with {}, and remove this one",
                   old->title(), old->for_log ? "log member" : "spare",
                   old->for_log ? "--log" : "--spare");
  }
  const auto identity = co_await identify(drive, force);
  if (!identity) co_return identity.error();
  if (identity->survey && !force) {
    co_return fail(Errc::refused, "{} is {}; 'nmraid add' takes it back, and --force overwrites it",
                   drive->path(), identity->member->title());
  }
  const auto id = co_await add_successor(drive, old->seat, Successor::replacement);
  if (!id) co_return id.error();
  co_return Status();
}

Task<Status> MemberCommands::fail_member(MemberKey key, bool give_up) const {
  const Result<MemberRef> found = member_for(key);
  if (!found) co_return found.error();
  const MemberRef& member = *found;
  const auto lock = co_await parts_.journal.lock();
  // So that it has as little as possible to catch up on, should it come back.
  co_await parts_.journal.checkpoint(lock);
  if (parts_.condition.stopped()) co_return parts_.condition.error();
  if (member->online() && !parts_.margins.can_do_without(*member)) {
    co_return fail(Errc::refused,
                   "without {} data would be unreadable; restore the redundancy first, or use "
                   "'nmraid replace'",
                   member->title());
  }
  parts_.roster.drop(*member, Presence::ejected, "the admin has failed it");
  if (give_up && !member->spare()) parts_.roster.give_up(*member);
  co_await parts_.keeper.publish(lock);
  co_return parts_.condition.outcome();
}

Task<Status> MemberCommands::remove_member(MemberKey key, bool give_up) const {
  const Result<MemberRef> found = member_for(key);
  if (!found) co_return found.error();
  const MemberRef& member = *found;
  const auto lock = co_await parts_.journal.lock();
  if (parts_.handover.may_hold_lost_blocks(*member) && !give_up) {
    co_return price_of_giving_up(*member);
  }
  const auto stands_in = [&](const MemberRef& other) {
    return other != member && other->online() && (other->gaps.empty() || !member->drive);
  };
  if (member->spare() || std::ranges::any_of(parts_.roster.members_of(member->seat), stands_in)) {
    const auto log_members = std::ranges::count(parts_.roster.members(), true, &Member::for_log);
    if (member->for_log && log_members - 1 <= parts_.manifest.log_parity.value_or(0))
      parts_.keeper.apply(edit::SetLogParity{});
    const std::vector<MemberRef> leaving = {member};
    co_await parts_.handover.dismiss(lock, leaving);
    co_return parts_.condition.outcome();
  }
  const Shape& shape = parts_.manifest.shape;
  const auto staying = std::ranges::count_if(parts_.manifest.seats, [&](const SeatRecord& seat) {
    return seat.use != SeatUse::leaving && seat.id != member->seat;
  });
  if (staying < shape.width()) {
    co_return fail(Errc::refused,
                   "{} needs {} members, and {} would be left; first 'nmraid reshape' to fewer, or "
                   "use 'nmraid replace'",
                   to_string(shape), shape.width(), staying);
  }
  if (parts_.space.margin_after_move(SeatHealth::behind, {.seat_leaving = member->seat}) < 0) {
    co_return fail(Errc::refused,
                   "without {} too few members would be left that work; restore the others first",
                   member->title());
  }
  const uint64_t capacity = parts_.space.capacity(shape, 0, {member->seat});
  if (capacity < parts_.reservations.bytes()) co_return lacks_room(capacity);
  if (parts_.manifest.jobs.wanted_size > capacity) parts_.keeper.apply(edit::DropGrowth{});
  if (!member->drive && parts_.handover.may_hold_lost_blocks(*member))
    parts_.roster.give_up(*member);
  const edit::DrainSeats drain{{member->seat}, SeatUse::leaving};
  co_await parts_.keeper.apply(drain, lock);
  co_return parts_.condition.outcome();
}

// Damage stays on record: only a scrub can show that it is gone.
Task<Status> MemberCommands::clear_member_errors(std::optional<MemberKey> key) const {
  std::vector<MemberRef> members = parts_.roster.members();
  if (key) {
    const Result<MemberRef> found = member_for(*key);
    if (!found) co_return found.error();
    members = {*found};
  }
  for (const MemberRef& member : members) {
    member->read_errors = member->write_errors = member->checksum_errors = 0;
    member->health.recent_errors = 0;
    member->health.dropouts = 0;
    if (member->health.damage != MemberDamage::unrepairable) member->succession.kept = false;
  }
  co_return co_await parts_.journal.save();
}

Task<bool> MemberCommands::use_grown_members() const {
  const std::vector<MemberRef> members = parts_.roster.members();
  for (const MemberRef& member : members) {
    if (parts_.condition.stopped()) co_return false;
    if (!member->drive || member->drive->device().size() <= member->size) continue;
    member->size = member->drive->device().size();
    Label label = parts_.context.label;
    label.member = member->uuid;
    const std::vector<uint64_t> tail = {Geometry::label_blocks(member->size, label.version).back()};
    // A failure drops the member.
    static_cast<void>(co_await write_labels(parts_.context.runtime, member->drive, label, tail));
  }
  co_return parts_.seat_sizer.fit_seats_to_members();
}

Task<Status> MemberCommands::restore_redundancy() const {
  for (const MemberRef& member : parts_.roster.members()) member->yield_seat();
  // A spare takes its place by itself.
  while (auto action = parts_.seating.next_action()) {
    if (parts_.condition.stopped()) co_return parts_.condition.error();
    // A stop cuts actions short, and leaves them due.
    if (parts_.condition.closing()) co_return fail(Errc::stopping, "the array is stopping");
    co_await parts_.seating.carry_out(std::move(*action));
    if (parts_.roster.out_of_space() && !parts_.damage.lost().empty())
      co_return fail(Errc::no_space, "a member is full; free some room, and repeat the command");
  }
  const std::vector<SeatId> lost = parts_.seating.lost_seats();
  if (lost.empty()) co_return Status();
  const Vacancies vacancies = parts_.seating.vacancies_of();
  if (vacancies.others_hold == Vacancies::Room::nothing) {
    const uint64_t needed = vacancies.needed_size;
    co_return fail(Errc::refused,
                   "full redundancy needs {} more member{} of at least {} bytes ({}); give the "
                   "array the lost or a blank one with 'nmraid add {} MEMBER'",
                   lost.size(), lost.size() == 1 ? "" : "s", needed, format_size(needed),
                   parts_.context.label.name);
  }
  // When only what is written fits the others, the seat stays for the rest of the volume.
  const bool fits = vacancies.others_hold == Vacancies::Room::volume;
  const edit::DrainSeats drain{lost, fits ? SeatUse::leaving : SeatUse::avoided};
  co_return co_await parts_.journal.apply(drain);
}

}  // namespace nmraid
