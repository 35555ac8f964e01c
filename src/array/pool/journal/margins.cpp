#include "array/pool/journal/margins.h"

#include <algorithm>

namespace nmraid {

unsigned Margins::can_lose() const {
  const int others = std::max(0, std::min(map_.margin(), intents_.margin()));
  const unsigned now = std::min(space_.can_lose(), static_cast<unsigned>(others));
  return caps_.empty() ? now : std::min(now, *caps_.begin());
}

bool Margins::lacks_members() const {
  return space_.margin(SeatHealth::behind) < 0 || map_.out_of_reach();
}

bool Margins::can_do_without(const Member& member, int others) const {
  const int margin =
      std::min(space_.margin(SeatHealth::damaged, &member),
               space_.margin_after_move(SeatHealth::damaged, {.member_gone = &member}));
  return margin >= others && !map_.out_of_reach(&member);
}

}  // namespace nmraid
