#pragma once

#include <optional>
#include <vector>

#include "array/pool/assembly/store.h"

// Who sits where: the changes of membership that the array makes by itself.

namespace nmraid {

struct SeatAction {
  enum class Kind : uint8_t {
    seat_spare,      // `member` takes over `seat`, whose member is lost or failing.
    decide_contest,  // A member is back, and a spare has begun to take its seat.
    choose_heir,     // An earlier release has left the seat with no heir, or with two.
    retire_member,   // Another member of its seat is complete.
    reopen_seat,     // It was avoided and has a member again, or is leaving and is needed.
    remove_seat,     // It was leaving, and is empty.
    evacuate_seat,   // It is lost, and room has been kept for that.
    move_map,        // The seats or the shape call for other homes for the map's pages.
  };

  Kind kind;
  SeatId seat = kNoSeat;
  MemberRef member{};
};

std::optional<SeatAction> next_action(const Store& store);
Task<> carry_out(Store& store, SeatAction action);

// The seats that are staying and have no member.
std::vector<SeatId> lost_seats(const Store& store);
const SeatRecord& seat_record(const Store& store, SeatId seat);
Vacancies vacancies_of(const Store& store);

// Starts moving a seat's stripes away. Gives up as much of the spare room as that takes.
void start_draining(Store& store, SeatId seat, SeatUse use);
void fit_spare_room(Store& store);

}  // namespace nmraid
