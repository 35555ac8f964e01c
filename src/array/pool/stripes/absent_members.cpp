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
  for (const MemberRef& member : members) co_await wait_for_probe(runtime, member->drive);
  if (roster.arrivals() != arrivals) co_return false;
  const bool all_here = awaited_members(roster, stripe).empty();
  co_return all_here;
}

}  // namespace nmraid
