// A seat with no member gets a spare, or else is emptied into the spare room, unless it waits
// for a slow member. A member that is failing gets a spare beside it. succession.cpp has the steps
// by which a seat then changes hands.
//
// A seat that is given up is marked, emptied by the mover, and then removed with its members.
// It stays after all if the array comes to need it.
//
// Invariant: next_action() reads nothing but the members and the manifest, so a restart goes on
// from there.

#include "array/pool/jobs/seating.h"

#include <algorithm>

#include "array/pool/members/seat_role.h"

namespace nmraid {
namespace {

using Kind = SeatAction::Kind;

}  // namespace

MemberRef Seating::smallest_spare_for(SeatId seat) const {
  MemberRef best;
  for (const MemberRef& member : parts_.roster.members()) {
    // A late discard from its last seat could hit what the rebuild writes.
    if (member->spare() && !member->for_log && member->drive && member->discarding.empty() &&
        member->size >= parts_.space.size_for(seat) && (!best || member->size < best->size)) {
      best = member;
    }
  }
  return best;
}

bool Seating::waits_for_member(SeatId seat) const {
  return std::ranges::any_of(parts_.roster.members_of(seat), &Member::keeps_seat);
}

// Others may fail after a removal was accepted, or may have failed unnoticed before it.
bool Seating::must_stay(const SeatRecord& seat) const {
  return seat.use == SeatUse::leaving && parts_.roster.online(seat.id) &&
         parts_.space.move_lacks_seats();
}

bool Seating::may_go(const SeatRecord& seat) const {
  return seat.use == SeatUse::leaving && parts_.space.free_regions(seat.id) == seat.regions &&
         !must_stay(seat) && !(parts_.manifest.jobs.moving && parts_.allocator.needs(seat.id));
}

std::optional<SeatAction> Seating::action_for(const SeatRecord& seat) const {
  if (!has_one_heir(parts_.roster.members_of(seat.id)))
    return SeatAction{Kind::choose_heir, seat.id};
  if (parts_.handover.is_contested(seat.id)) return SeatAction{Kind::decide_contest, seat.id};
  if (MemberRef member = parts_.handover.superfluous_member(seat.id)) {
    return SeatAction{Kind::retire_member, seat.id, std::move(member)};
  }
  if (must_stay(seat)) return SeatAction{Kind::keep_seat, seat.id};
  if (seat.use == SeatUse::leaving) {
    if (!may_go(seat)) return {};
    return SeatAction{Kind::remove_seat, seat.id};
  }
  const bool online = parts_.roster.online(seat.id);
  if (online && seat.use == SeatUse::avoided) return SeatAction{Kind::reopen_seat, seat.id};
  if (!online && !waits_for_member(seat.id)) {
    if (MemberRef spare = smallest_spare_for(seat.id)) {
      return SeatAction{Kind::seat_spare, seat.id, std::move(spare)};
    }
    const auto avoided =
        std::ranges::count(parts_.manifest.seats, SeatUse::avoided, &SeatRecord::use);
    if (seat.use == SeatUse::open && avoided < parts_.manifest.spare_room) {
      return SeatAction{Kind::evacuate_seat, seat.id};
    }
  }
  return {};
}

// Comes last, since a seat with no member needs the spare more.
std::optional<SeatAction> Seating::relief_for(const SeatRecord& seat) const {
  const auto sound = [&](const MemberRef& member) {
    return parts_.handover.is_sound(*member) || (member->online() && member->succession.kept);
  };
  if (seat.use == SeatUse::leaving || waits_for_member(seat.id) ||
      std::ranges::any_of(parts_.roster.members_of(seat.id), sound)) {
    return {};
  }
  MemberRef spare = smallest_spare_for(seat.id);
  if (!spare) return {};
  return SeatAction{Kind::seat_spare, seat.id, std::move(spare)};
}

Task<> Seating::remove_seat(SeatId seat) const {
  // The mover has just read every leaf. One that it found only in memory may have its last copy on
  // the member that is away.
  if (!parts_.roster.online(seat))
    static_cast<void>(co_await parts_.metadata.fill_map(parts_.roster.members()));
  const auto lock = co_await parts_.journal.lock();
  co_await parts_.journal.checkpoint(lock);
  if (!may_go(parts_.space.record_of(seat))) co_return;
  parts_.keeper.apply(edit::RemoveSeat{seat});
  co_await parts_.handover.dismiss(lock, parts_.roster.members_of(seat));
}

void Seating::report_stay(SeatId seat) const {
  const MemberRef member = *std::ranges::find_if(parts_.roster.members_of(seat), &Member::online);
  parts_.context.emit(LogLevel::warning, EventKind::job_cancelled,
                      member->title() + " is not removed, because too few of the others work",
                      member->id);
}

std::optional<SeatAction> Seating::next_action() const {
  // First, since no seat may go while the map counts on it.
  if (parts_.map.wants_other_homes()) return SeatAction{Kind::move_map};
  for (const SeatRecord& seat : parts_.manifest.seats) {
    if (auto action = action_for(seat)) return action;
  }
  for (const SeatRecord& seat : parts_.manifest.seats) {
    if (auto action = relief_for(seat)) return action;
  }
  return {};
}

// A failure here has halted the store or dropped the member, and either ends the action.
Task<> Seating::carry_out(SeatAction action) const {
  // The loss may have come while the array was stopped, and no earlier pause was meant for it.
  if (action.kind == Kind::seat_spare || action.kind == Kind::evacuate_seat)
    parts_.keeper.apply(edit::PauseJobs{parts_.manifest.jobs.paused, false});
  switch (action.kind) {
    case Kind::seat_spare:
      static_cast<void>(co_await parts_.handover.seat_member(action.member, action.member->drive,
                                                             action.seat, Successor::spare));
      co_return;
    case Kind::decide_contest:
      co_return co_await parts_.handover.decide_contest(action.seat);
    case Kind::choose_heir:
      parts_.handover.choose_heirs();
      break;
    case Kind::retire_member:
      co_return co_await parts_.handover.retire(action.member);
    case Kind::move_map:
      co_return co_await parts_.metadata.move_map_on();
    case Kind::remove_seat:
      co_return co_await remove_seat(action.seat);
    case Kind::keep_seat:
      report_stay(action.seat);
      [[fallthrough]];
    case Kind::reopen_seat:
      parts_.keeper.apply(edit::ReopenSeat{action.seat});
      // The groups that went around it may have stranded its regions.
      if (parts_.allocator.shortfall(parts_.reservations.slots()) > 0)
        parts_.keeper.apply(edit::BeginMove{});
      break;
    case Kind::evacuate_seat: {
      // A member that is only missing may come back, and keeps its seat.
      const bool awaited = std::ranges::count(parts_.roster.members_of(action.seat),
                                              Presence::missing, &Member::presence) > 0;
      const edit::DrainSeats drain{{action.seat}, awaited ? SeatUse::avoided : SeatUse::leaving};
      static_cast<void>(co_await parts_.journal.apply(drain));
      co_return;
    }
  }
  static_cast<void>(co_await parts_.journal.save());
}

std::vector<SeatId> Seating::lost_seats() const {
  std::vector<SeatId> seats;
  for (const SeatRecord& seat : parts_.manifest.seats) {
    if (seat.use != SeatUse::leaving && !parts_.roster.online(seat.id)) seats.push_back(seat.id);
  }
  return seats;
}

Vacancies Seating::vacancies_of() const {
  const std::vector<SeatId> lost = lost_seats();
  Vacancies vacancies{.count = static_cast<unsigned>(lost.size())};
  if (lost.empty()) return vacancies;
  for (const SeatId seat : lost) {
    vacancies.needed_size = std::max(vacancies.needed_size, parts_.space.size_for(seat));
  }
  const Manifest& manifest = parts_.manifest;
  const uint64_t capacity = parts_.space.capacity(manifest.shape, 0, lost);
  const uint64_t used = parts_.space.used_slots() * parts_.context.geometry().stripe_size();
  if (capacity >= std::max(parts_.reservations.bytes(), manifest.jobs.wanted_size)) {
    vacancies.others_hold = Vacancies::Room::volume;
  } else if (capacity > 0 && capacity >= std::min(used, parts_.reservations.bytes())) {
    vacancies.others_hold = Vacancies::Room::written_data;
  }
  return vacancies;
}

}  // namespace nmraid
