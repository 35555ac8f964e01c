#pragma once

#include <optional>
#include <vector>

#include "array/pool/members/member.h"

namespace nmraid {

// What a member is to its seat. The manifest stores it as the seat and the `replaced` bit. No I/O.
//
// Invariant: exactly one member of a seat is `sole` or `incoming`. That is the seat's heir.
enum class SeatRole : uint8_t {
  spare,
  sole,
  incoming,  // It stays when the others have left.
  outgoing,  // It leaves once the heir is complete.
};

enum class SeatEvent : uint8_t {
  take_over,   // It becomes the heir, beside others.
  give_way,    // Another becomes the heir.
  left_alone,  // The others have gone.
  unseated,    // It becomes a spare.
};

// Nothing for an event that cannot happen to a member in that role.
std::optional<SeatRole> next_role(SeatRole role, SeatEvent event);

SeatRole role_of(const MemberRecord& member, size_t members_in_seat);
// The caller changes the member's seat afterwards, if the event does.
void take_step(MemberRecord& member, size_t members_in_seat, SeatEvent event);

// `seat` is all members of one, with the heir among them.
void pass_seat_to(const std::vector<MemberRef>& seat, const Member& heir);
bool has_one_heir(const std::vector<MemberRef>& seat);

}  // namespace nmraid
