#include "array/pool/members/seat_role.h"

#include <gtest/gtest.h>

#include <algorithm>
#include <set>

namespace nmraid {

namespace {

using Seat = std::vector<MemberRef>;
using Roles = std::vector<SeatRole>;

Roles roles_in(const Seat& seat) {
  Roles roles;
  for (const MemberRef& member : seat) roles.push_back(role_of(*member, seat.size()));
  return roles;
}

MemberRef member_as(SeatRole role) {
  auto member = std::make_shared<Member>();
  member->seat = role == SeatRole::spare ? kNoSeat : 0;
  member->replaced = role == SeatRole::outgoing;
  return member;
}

Seat seat_of(const Roles& roles) {
  Seat seat(roles.size());
  std::ranges::transform(roles, seat.begin(), member_as);
  return seat;
}

Roles after_passing(const Seat& seat, size_t heir) {
  pass_seat_to(seat, *seat[heir]);
  Roles expected(seat.size(), SeatRole::outgoing);
  expected[heir] = seat.size() == 1 ? SeatRole::sole : SeatRole::incoming;
  EXPECT_EQ(roles_in(seat), expected);
  return roles_in(seat);
}

// A spare joins, the seat passes to another member, or one leaves and any other is the heir.
std::vector<Roles> steps_from(const Roles& roles) {
  std::vector<Roles> next;
  if (roles.size() < 3) {
    Seat seat = seat_of(roles);
    seat.push_back(member_as(SeatRole::spare));
    take_step(*seat.back(), 0, SeatEvent::take_over);
    seat.back()->seat = 0;
    next.push_back(after_passing(seat, roles.size()));
  }
  for (size_t one = 0; one < roles.size(); ++one) {
    next.push_back(after_passing(seat_of(roles), one));
    for (size_t heir = 0; heir + 1 < roles.size(); ++heir) {
      Seat seat = seat_of(roles);
      take_step(*seat[one], seat.size(), SeatEvent::unseated);
      EXPECT_FALSE(seat[one]->replaced);
      seat.erase(seat.begin() + static_cast<ptrdiff_t>(one));
      next.push_back(after_passing(seat, heir));
    }
  }
  return next;
}

TEST(SeatRole, EveryWalkWithUpToThreeMembersKeepsOneHeir) {
  std::set<Roles> seen;
  std::vector<Roles> open = {{SeatRole::sole}};
  while (!open.empty()) {
    const Roles roles = open.back();
    open.pop_back();
    if (!seen.insert(roles).second) continue;
    for (const Roles& next : steps_from(roles)) open.push_back(next);
  }
  // For each number of members, each of them can be the heir.
  EXPECT_EQ(seen.size(), 1 + 2 + 3);
}

TEST(SeatRole, TheOnlyMemberCannotLeaveAndASpareHasNothingToGive) {
  EXPECT_FALSE(next_role(SeatRole::sole, SeatEvent::unseated));
  EXPECT_FALSE(next_role(SeatRole::sole, SeatEvent::take_over));
  for (const SeatEvent event : {SeatEvent::give_way, SeatEvent::left_alone, SeatEvent::unseated})
    EXPECT_FALSE(next_role(SeatRole::spare, event));
}

}  // namespace

}  // namespace nmraid
