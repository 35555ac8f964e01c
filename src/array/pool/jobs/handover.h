#pragma once

#include <vector>

#include "array/pool/assembly/store.h"

// How a seat passes from one member to another, and how that is called off.

namespace nmraid {

// Who has brought a seat's new member.
enum class Successor : uint8_t {
  spare,        // The array itself.
  added,        // The admin, for a seat whose members are away.
  replacement,  // The admin, with `replace`.
};

// Makes `member`, which holds nothing, the successor of those in `seat`.
Task<Status> seat_member(Store& store, MemberRef member, DriveRef drive, SeatId seat,
                         Successor how);

// Where a seat has no heir, because that has left, or has several, the fittest member becomes it.
void choose_heirs(Store& store);

// It is online, and no spare needs to relieve it.
bool is_sound(const Store& store, const Member& member);

// Whether a member has come back while a spare is taking its seat, and the two are yet to be
// weighed.
bool is_contested(const Store& store, SeatId seat);
// Leaves the seat to the one that lacks less.
Task<> decide_contest(Store& store, SeatId seat);
// It has lost the contest, so the rebuild spends no time on it.
bool gives_way(const Store& store, const Member& member);

// It is away, and blocks cannot be read that it might bring back.
bool may_hold_lost_blocks(const Store& store, const Member& member);

// A member that the seat no longer needs, or null.
MemberRef superfluous_member(const Store& store, SeatId seat);
Task<> retire(Store& store, MemberRef member);

// Takes out the successors that are not complete, where their seat can do without them. Returns
// whether there were any.
Task<bool> undo_replacements(Store& store);

// Takes members out of the array for good, and leaves their drives blank.
Task<> dismiss(Store& store, const CommitLock& lock, std::vector<MemberRef> members);

}  // namespace nmraid
