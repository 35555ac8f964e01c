#include "array/pool/members/seat_role.h"

#include <algorithm>
#include <array>

namespace nmraid {

std::optional<SeatRole> next_role(SeatRole role, SeatEvent event) {
  using enum SeatRole;
  constexpr std::optional<SeatRole> never;
  // clang-format off
  static constexpr std::array<std::array<std::optional<SeatRole>, 4>, 4> kNext = {{
      //              take_over  give_way  left_alone  unseated
      /* spare    */ {incoming,  never,    never,      never},
      /* sole     */ {never,     outgoing, sole,       never},
      /* incoming */ {incoming,  outgoing, sole,       spare},
      /* outgoing */ {incoming,  outgoing, sole,       spare},
  }};
  // clang-format on
  return kNext.at(static_cast<size_t>(role)).at(static_cast<size_t>(event));
}

SeatRole role_of(const MemberRecord& member, size_t members_in_seat) {
  if (member.seat == kNoSeat) return SeatRole::spare;
  if (member.replaced) return SeatRole::outgoing;
  return members_in_seat == 1 ? SeatRole::sole : SeatRole::incoming;
}

void take_step(MemberRecord& member, size_t members_in_seat, SeatEvent event) {
  const std::optional<SeatRole> role = next_role(role_of(member, members_in_seat), event);
  require(role.has_value(), "a seat changes hands only by the table of roles");
  member.replaced = role == SeatRole::outgoing;
  if (role == SeatRole::sole) member.succession = {.kept = member.succession.kept};
  if (role == SeatRole::spare) member.succession = {};
}

void pass_seat_to(const std::vector<MemberRef>& seat, const Member& heir) {
  const SeatEvent for_heir = seat.size() == 1 ? SeatEvent::left_alone : SeatEvent::take_over;
  for (const MemberRef& member : seat) {
    take_step(*member, seat.size(), member.get() == &heir ? for_heir : SeatEvent::give_way);
  }
  require(has_one_heir(seat), "a seat has one heir");
}

bool has_one_heir(const std::vector<MemberRef>& seat) {
  return std::ranges::count(seat, false, &Member::replaced) == 1;
}

}  // namespace nmraid
