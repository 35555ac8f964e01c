// A seat with no member gets a spare, or else is emptied into the spare room. A member that is
// failing gets a spare beside it. succession.cpp has the steps by which a seat then changes hands.
//
// A seat that is given up is marked, emptied by the mover, and then removed with its members.
// It stays after all if the array comes to need it.
//
// Invariant: next_action() reads nothing but the members and the manifest, so a restart goes on from
// there.

#include "array/pool/jobs/seating.h"

#include <algorithm>

#include "array/pool/jobs/metadata_check.h"
#include "array/pool/jobs/handover.h"

namespace nmraid {
namespace {

using Kind = SeatAction::Kind;

MemberRef smallest_spare_for(const Store& store, SeatId seat) {
  MemberRef best;
  for (const MemberRef& member : store.roster.members()) {
    // A late discard from its last seat could hit what the rebuild writes.
    if (member->spare() && member->drive && member->discarding.empty() &&
        member->size >= size_for_seat(store, seat) && (!best || member->size < best->size)) {
      best = member;
    }
  }
  return best;
}

// Others may fail after a removal was accepted, or may have failed unnoticed before it.
bool must_stay(const Store& store, const SeatRecord& seat) {
  return seat.use == SeatUse::leaving && store.roster.online(seat.id) &&
         store.space.move_lacks_seats();
}

bool may_go(const Store& store, const SeatRecord& seat) {
  return seat.use == SeatUse::leaving && store.space.free_regions(seat.id) == seat.regions &&
         !must_stay(store, seat) && !(store.manifest.jobs.moving && store.allocator.needs(seat.id));
}

std::optional<SeatAction> action_for(const Store& store, const SeatRecord& seat) {
  if (std::ranges::count(store.roster.members_of(seat.id), false, &Member::replaced) != 1)
    return SeatAction{Kind::choose_heir, seat.id};
  if (is_contested(store, seat.id)) return SeatAction{Kind::decide_contest, seat.id};
  if (MemberRef member = superfluous_member(store, seat.id)) {
    return SeatAction{Kind::retire_member, seat.id, std::move(member)};
  }
  if (must_stay(store, seat)) return SeatAction{Kind::reopen_seat, seat.id};
  if (seat.use == SeatUse::leaving) {
    if (!may_go(store, seat)) return {};
    return SeatAction{Kind::remove_seat, seat.id};
  }
  const bool online = store.roster.online(seat.id);
  if (online && seat.use == SeatUse::avoided) return SeatAction{Kind::reopen_seat, seat.id};
  if (!online) {
    if (MemberRef spare = smallest_spare_for(store, seat.id)) {
      return SeatAction{Kind::seat_spare, seat.id, std::move(spare)};
    }
    const auto avoided =
        std::ranges::count(store.manifest.seats, SeatUse::avoided, &SeatRecord::use);
    if (seat.use == SeatUse::open && avoided < store.manifest.spare_room) {
      return SeatAction{Kind::evacuate_seat, seat.id};
    }
  }
  return {};
}

// Comes last, since a seat with no member needs the spare more.
std::optional<SeatAction> relief_for(const Store& store, const SeatRecord& seat) {
  const auto sound = [&](const MemberRef& member) {
    return is_sound(store, *member) || (member->online() && member->succession.kept);
  };
  if (seat.use == SeatUse::leaving ||
      std::ranges::any_of(store.roster.members_of(seat.id), sound)) {
    return {};
  }
  MemberRef spare = smallest_spare_for(store, seat.id);
  if (!spare) return {};
  return SeatAction{Kind::seat_spare, seat.id, std::move(spare)};
}

Task<> remove_seat(Store& store, SeatId seat) {
  // The mover has just read every leaf. One that it found only in memory may have its last copy on
  // the member that is away.
  if (!store.roster.online(seat))
    static_cast<void>(co_await fill_map(store, store.roster.members()));
  const auto lock = co_await store.journal.lock();
  co_await store.journal.checkpoint(lock);
  if (!may_go(store, seat_record(store, seat))) co_return;
  store.keeper.remove_seat(seat);
  co_await dismiss(store, lock, store.roster.members_of(seat));
}

void report_stay(const Store& store, SeatId seat) {
  const MemberRef member = *std::ranges::find_if(store.roster.members_of(seat), &Member::online);
  store.context.emit(LogLevel::warning, EventKind::job_cancelled,
                     member->title() + " is not removed, because too few of the others work",
                     member->id);
}

}  // namespace

std::optional<SeatAction> next_action(const Store& store) {
  // First, since no seat may go while the map counts on it.
  if (store.map.wants_other_homes()) return SeatAction{Kind::move_map};
  for (const SeatRecord& seat : store.manifest.seats) {
    if (auto action = action_for(store, seat)) return action;
  }
  for (const SeatRecord& seat : store.manifest.seats) {
    if (auto action = relief_for(store, seat)) return action;
  }
  return {};
}

// A failure here has halted the store or dropped the member, and either ends the chore.
Task<> carry_out(Store& store, SeatAction action) {
  // The loss may have come while the array was stopped, and no earlier pause was meant for it.
  if (action.kind == Kind::seat_spare || action.kind == Kind::evacuate_seat)
    store.keeper.pause_rebuild(false);
  switch (action.kind) {
    case Kind::seat_spare:
      static_cast<void>(co_await seat_member(store, action.member, action.member->drive, action.seat,
                                             Successor::spare));
      co_return;
    case Kind::decide_contest:
      co_return co_await decide_contest(store, action.seat);
    case Kind::choose_heir:
      choose_heirs(store);
      break;
    case Kind::retire_member:
      co_return co_await retire(store, action.member);
    case Kind::move_map:
      co_return co_await move_map_on(store);
    case Kind::remove_seat:
      co_return co_await remove_seat(store, action.seat);
    case Kind::reopen_seat:
      if (store.space.use_of(action.seat) == SeatUse::leaving) report_stay(store, action.seat);
      store.keeper.set_seat_use(action.seat, SeatUse::open);
      // The groups that went around it may have stranded its regions.
      if (store.allocator.shortfall(store.manifest.size) > 0) store.keeper.begin_move();
      break;
    case Kind::evacuate_seat: {
      // A member that is only missing may come back, and keeps its seat.
      const bool awaited = std::ranges::count(store.roster.members_of(action.seat),
                                              Presence::missing, &Member::presence) > 0;
      start_draining(store, action.seat, awaited ? SeatUse::avoided : SeatUse::leaving);
      break;
    }
  }
  static_cast<void>(co_await store.journal.save());
}

std::vector<SeatId> lost_seats(const Store& store) {
  std::vector<SeatId> seats;
  for (const SeatRecord& seat : store.manifest.seats) {
    if (seat.use != SeatUse::leaving && !store.roster.online(seat.id)) seats.push_back(seat.id);
  }
  return seats;
}

const SeatRecord& seat_record(const Store& store, SeatId seat) {
  const auto record = std::ranges::find(store.manifest.seats, seat, &SeatRecord::id);
  require(record != store.manifest.seats.end(), "the seat exists");
  return *record;
}

Vacancies vacancies_of(const Store& store) {
  const std::vector<SeatId> lost = lost_seats(store);
  Vacancies vacancies{.count = static_cast<unsigned>(lost.size())};
  if (lost.empty()) return vacancies;
  for (const SeatId seat : lost) {
    vacancies.needed_size = std::max(vacancies.needed_size, size_for_seat(store, seat));
  }
  const Manifest& manifest = store.manifest;
  const uint64_t capacity = store.space.capacity(manifest.shape, 0, lost);
  const uint64_t used = store.space.used_slots() * store.context.geometry().stripe_size();
  if (capacity >= std::max(manifest.size, manifest.jobs.wanted_size)) {
    vacancies.others_hold = Vacancies::Room::volume;
  } else if (capacity > 0 && capacity >= std::min(used, manifest.size)) {
    vacancies.others_hold = Vacancies::Room::written_data;
  }
  return vacancies;
}

void fit_spare_room(Store& store) {
  const Manifest& manifest = store.manifest;
  while (manifest.spare_room > 0 &&
         store.space.capacity(manifest.shape, manifest.spare_room) < manifest.size) {
    store.keeper.set_spare_room(manifest.spare_room - 1);
  }
}

void start_draining(Store& store, SeatId seat, SeatUse use) {
  store.keeper.set_seat_use(seat, use);
  store.keeper.begin_move();
  fit_spare_room(store);
  store.wake.notify();
}

}  // namespace nmraid
