#include "array/pool/members/roster.h"

#include <algorithm>

#include "array/pool/members/health.h"

namespace nmraid {

using namespace std::chrono_literals;

MemberRef Roster::find(MemberId id) const {
  const auto found = std::ranges::find(members_, id, &Member::id);
  return found == members_.end() ? nullptr : *found;
}

MemberRef Roster::find(const Uuid& uuid) const {
  const auto found = std::ranges::find(members_, uuid, &Member::uuid);
  return found == members_.end() ? nullptr : *found;
}

MemberId Roster::unused_id() const {
  MemberId id = 0;
  while (find(id)) ++id;
  return id;
}

void Roster::insert(const MemberRef& member) {
  // Release 1.0 has counted errors without their time.
  if (member->health.errors_time == 0) member->health.errors_time = context_.runtime.unix_seconds();
  members_.insert(std::ranges::lower_bound(members_, member->id, {}, &Member::id), member);
  if (!member->spare()) seats_.at(member->seat).push_back(member);
  needs_epoch_ = true;
}

void Roster::erase(const MemberRef& member) {
  std::erase(members_, member);
  ++changes_;
  if (!member->spare()) std::erase(seats_.at(member->seat), member);
  needs_epoch_ = true;
}

void Roster::move_to_seat(const MemberRef& member, SeatId seat) {
  erase(member);
  member->seat = seat;
  insert(member);
}

void Roster::set_disk(Member& member, const DiskIdentity& disk) {
  (*context_.disks)[member.id] = member.disk = disk;
}

void Roster::attach(const MemberRef& member, DriveRef drive) {
  DiskIdentity disk = drive->device().identity();
  // At boot, udev may not have made the link yet.
  if (disk.by_id.empty() && !disk.serial.empty() && disk.serial == member->disk.serial) {
    disk.by_id = member->disk.by_id;
  }
  set_disk(*member, disk);
  member->path = drive->path().substr(0, MemberRecord::kMaxPathLength);
  member->size = drive->device().size();
  member->drive = std::move(drive);
  ++arrivals_;
  member->weighed = false;
  member->late.reset();
  member->drive->wait_for_space(!sealed_);
  member->drive->unused_room().forget();
  member->drive->emergency_room().allow(context_.discard);
  member->drive->listen(listener_for(member));
}

// A drive outlives the roster when it passes to the next store.
Drive::Listener Roster::listener_for(const MemberRef& member) {
  const auto owner = [weak = std::weak_ptr(member), self = std::weak_ptr(self_)] {
    return self.expired() ? nullptr : weak.lock();
  };
  return {[this, owner](const Error& error) {
            if (const MemberRef it = owner()) drive_failed(*it, error);
          },
          [this, self = std::weak_ptr(self_)] {
            if (!self.expired()) listener_.on_space();
          },
          [this, owner] {
            if (const MemberRef it = owner()) count_error(*it, &MemberRecord::write_errors);
          },
          [this, owner] {
            const MemberRef it = owner();
            return it && it->drive ? listener_.reliance(*it) : Reliance();
          }};
}

void Roster::drive_failed(Member& member, const Error& error) {
  const bool vanished = error.code == Errc::gone;
  if (error.code == Errc::no_space) {
    listener_.on_doubt(fmt::format("{}: {}; free some room there", member.title(), error.message));
  } else if (!vanished && member.drive->writing()) {
    ++member.write_errors;
  }
  const bool remote = member.drive->device().remote();
  member.expect_back(remote && error.code != Errc::io);
  // A network's troubles say nothing about the disk behind it.
  if (!vanished && !member.expected_back() && error.code != Errc::no_space) {
    note_dropout(member.health, context_.runtime.unix_seconds());
  }
  if (error.code == Errc::timeout && (remote || !keeps_dropping_out(member.health)))
    member.expect_late(context_.runtime.now(), remote, member.drive);
  drop(member, vanished ? Presence::missing : Presence::failed, error.message);
}

void Roster::drop(Member& member, Presence presence, const std::string& reason) {
  if (member.presence == Presence::active && !member.spare())
    member.add_gap(Gap::after(checkpoint_));
  member.presence = presence;
  member.drop_reason = reason;
  ++departures_;
  needs_epoch_ = true;
  member.prolong_discard_note(context_.runtime.now());
  // A local disk keeps its requests when it is closed.
  if (member.drive && !member.drive->device().remote() && member.drive->owes_answers() &&
      !member.discarding.empty()) {
    member.discarding_drive = member.drive;
  }
  const DriveRef drive = std::exchange(member.drive, nullptr);
  const bool missing = presence == Presence::missing;
  context_.emit(
      LogLevel::warning, missing ? EventKind::member_missing : EventKind::member_failed,
      fmt::format("{} {}: {}", member.title(), missing ? "is missing" : "has failed", reason),
      member.id);
  listener_.on_drop();
  if (drive) drive->close();
}

void Roster::give_up(Member& member) {
  require(!member.drive, "only a member that is away is given up");
  member.gaps = Gap::given_up();
  ++changes_;
  needs_epoch_ = true;
}

void Roster::note_released(const Member& member) {
  if (released_.size() == Manifest::kMaxMembers) released_.erase(released_.begin());
  released_.push_back({to_string(member.uuid), member.path});
}

SeatHealth Roster::health(SeatId seat, const Member* without) const {
  SeatHealth best = SeatHealth::absent;
  for (const MemberRef& member : members_of(seat)) {
    if (!member->drive || member.get() == without) continue;
    SeatHealth health =
        member->health.damage == MemberDamage::none ? SeatHealth::complete : SeatHealth::damaged;
    for (const Gap& gap : member->gaps) {
      if (gap.first_stripe == kPastAllStripes) continue;
      health = std::max(health, gap.doubtful ? SeatHealth::doubtful : SeatHealth::behind);
    }
    best = std::min(best, health);
  }
  return best;
}

bool Roster::online(SeatId seat) const {
  return std::ranges::any_of(members_of(seat), &Member::online);
}

bool Roster::out_of_space() const {
  return std::ranges::any_of(members_, [](const MemberRef& member) {
    return member->drive && member->drive->out_of_space();
  });
}

bool Roster::stuck_without_room(std::optional<Urgency> urgency) const {
  return std::ranges::any_of(members_, [&](const MemberRef& member) {
    return member->drive && member->drive->stuck_without_room(urgency);
  });
}

bool Roster::in_memory() const {
  return std::ranges::all_of(members_, [](const MemberRef& member) {
    return !member->drive || member->drive->device().in_memory();
  });
}

bool Roster::on_hard_disks() const {
  return std::ranges::any_of(
      members_, [](const MemberRef& member) { return member->online() && member->drive->seeks(); });
}

bool Roster::slow(const Member& member) const {
  const Drive& drive = *member.drive;
  if (drive.stuck()) return true;
  // The verdict lapses, so that a read finds out when the member is quick again.
  if (drive.read_latency() < 10ms || context_.runtime.now() - drive.last_read() > 2s) return false;
  std::vector<Duration> others;
  for (const MemberRef& other : members_) {
    if (other->online() && other.get() != &member) others.push_back(other->drive->read_latency());
  }
  if (others.empty()) return false;
  std::ranges::sort(others);
  return drive.read_latency() > others[others.size() / 2] * 10;
}

bool Roster::any_stuck() const {
  return std::ranges::any_of(
      members_, [](const MemberRef& member) { return member->drive && member->drive->stuck(); });
}

int Roster::silent_beside(const Member& member) const {
  return static_cast<int>(std::ranges::count_if(members_, [&](const MemberRef& other) {
    return other.get() != &member && other->online() &&
           other->drive->silence() * 2 >= member.drive->silence();
  }));
}

MemberRef Roster::best_source(SeatId seat, uint64_t stripe, const MapEntry& entry) const {
  for (const MemberRef& member : members_of(seat)) {
    if (member->drive && !member->missed(stripe, entry) && !slow(*member)) return member;
  }
  return nullptr;
}

bool Roster::failing(const Member& member) const {
  return is_failing(member.health, context_.runtime.unix_seconds());
}

void Roster::count_error(Member& member, uint64_t MemberRecord::* counter, MemberDamage left) {
  const bool was_failing = failing(member);
  const MemberDamage before = member.health.damage;
  ++(member.*counter);
  note_error(member.health, context_.runtime.unix_seconds());
  note_damage(member.health, left);
  const bool unrepairable = left == MemberDamage::unrepairable && before != left;
  if (!unrepairable && (was_failing || !failing(member))) return;
  const char* problem =
      unrepairable ? "does not keep what is written to it" : "keeps returning bad blocks";
  context_.emit(LogLevel::warning, EventKind::member_failing,
                fmt::format("{} {}; replace it", member.title(), problem), member.id);
  listener_.on_failing();
}

void Roster::seal() {
  sealed_ = true;
  for (const MemberRef& member : members_) {
    if (member->drive) member->drive->wait_for_space(false);
  }
}

void Roster::write(IoBatch& batch, const Member& member, uint64_t block, Buffers buffers) const {
  if (!sealed_ && member.online()) batch.write(*member.drive, block, std::move(buffers));
}

void Roster::write_seat(IoBatch& batch, SeatId seat, uint64_t block, Buffers buffers) const {
  const std::vector<MemberRef>& members = members_of(seat);
  if (members.size() == 1) return write(batch, *members.front(), block, std::move(buffers));
  for (const MemberRef& member : members) write(batch, *member, block, buffers);
}

void Roster::write_all(IoBatch& batch, uint64_t block, const Buffers& buffers) const {
  for (const MemberRef& member : members_) write(batch, *member, block, buffers);
}

void Roster::note_unused(SeatId seat, ByteRange range) const {
  for (const MemberRef& member : members_of(seat)) {
    if (context_.discard && member->online()) member->drive->unused_room().add(range);
  }
}

void Roster::note_reused(SeatId seat, ByteRange range) const {
  for (const MemberRef& member : members_of(seat)) {
    if (member->drive) member->drive->unused_room().reuse(range);
  }
}

bool Roster::discarding(SeatId seat, ByteRange range) const {
  for (const MemberRef& member : members_of(seat)) {
    for (const ByteRange other : member->discarding) {
      if (range.offset < other.end() && other.offset < range.end()) return true;
    }
  }
  return false;
}

bool Roster::any_discarding() const {
  return std::ranges::any_of(members_,
                             [](const MemberRef& member) { return !member->discarding.empty(); });
}

bool Roster::has_unused_room() const {
  return !sealed_ && std::ranges::any_of(members_, [](const MemberRef& member) {
    return member->online() && member->discarding.empty() && !member->drive->unused_room().empty();
  });
}

Task<> Roster::flush_all() const {
  IoBatch batch(context_.runtime);
  for (const MemberRef& member : members_) {
    if (!sealed_ && member->online()) batch.flush(*member->drive);
  }
  co_await batch.wait();
}

}  // namespace nmraid
