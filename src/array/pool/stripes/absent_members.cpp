#include "array/pool/stripes/absent_members.h"

#include <algorithm>

namespace nmraid {

std::vector<MemberId> awaited_members(const Roster& roster, const Stripe& stripe) {
  std::vector<MemberId> ids;
  for (const Region& region : stripe.slot->group->regions) {
    for (const MemberRef& member : roster.members_of(region.seat)) {
      if (member->awaited()) ids.push_back(member->id);
    }
  }
  std::ranges::sort(ids);
  return ids;
}

Task<bool> all_members_answer(Runtime& runtime, const Roster& roster, const Stripe& stripe,
                              uint64_t arrivals) {
  std::vector<MemberRef> members;
  for (const Region& region : stripe.slot->group->regions) {
    std::ranges::copy(roster.members_of(region.seat), std::back_inserter(members));
  }
  for (const MemberRef& member : members) {
    const DriveRef drive = member->drive;
    const uint64_t probe = drive ? drive->running_probe() : 0;
    while (probe != 0 && drive->is_open() && drive->running_probe() == probe) {
      co_await sleep_for(runtime, std::chrono::milliseconds(10));
    }
  }
  if (roster.arrivals() != arrivals) co_return false;
  const bool all_here = awaited_members(roster, stripe).empty();
  co_return all_here;
}

}  // namespace nmraid
