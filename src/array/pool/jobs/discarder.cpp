// A member may carry out a discard long after it got it: after a timeout, or under the next daemon.
// So discards go in rounds:
//   1. Note some unused ranges of each member in its record, and publish the manifest.
//   2. Send them, one at a time to each member.
//   3. Clear the notes of each member that has answered. Other notes lapse after kLongestDiscard,
//      which a new store counts from its own start.
//
// Invariant: a discard is sent only for a range that the members' manifests note, and the allocator
// hands out no slot in a noted range. So no discard can hit a later write.

#include "array/pool/jobs/discarder.h"

#include <algorithm>
#include <cerrno>

#include "array/pool/assembly/upkeep.h"

namespace nmraid {

namespace {

using namespace std::chrono_literals;

// The manifest always has room for this many, unless the members are more.
constexpr size_t kMostNotedRanges = 256;
constexpr size_t kMostRangesOfAMember = 16;
// Some SSDs serve nothing else meanwhile.
constexpr uint64_t kMostBytesOfARound = 128 * kMiB;
// What is left after this stays allocated until it is used again.
constexpr Duration kTimeAtAStop = 500ms;

Task<> send_discards(Store& store, MemberRef member, DriveRef drive) {
  const std::vector<ByteRange> ranges = member->discarding;
  bool answered = true;
  for (const ByteRange range : ranges) {
    if (store.stopped() || member->drive != drive) break;
    IoBatch batch(store.context.runtime);
    batch.discard(*drive, range);
    co_await batch.wait();
    if (batch.error(0) == 0) continue;
    // Any other error may be a timeout further down.
    answered = batch.error(0) == EOPNOTSUPP;
    drive->unused_room().give_up();
    break;
  }
  member->discards_lapse_at = store.context.runtime.now() + kLongestDiscard;
  if (!answered) co_return;
  member->discarding.clear();
  store.keeper.save_soon();
}

// A round keeps at most a region of each member out of use, which a full array can spare.
Task<> discard_round(Store& store) {
  const size_t ranges =
      std::min(kMostRangesOfAMember, kMostNotedRanges / store.roster.members().size());
  const uint64_t bytes =
      std::min(kMostBytesOfARound, store.context.geometry().region_blocks * kBlockSize);
  std::vector<std::pair<MemberRef, DriveRef>> noted;
  for (const MemberRef& member : store.roster.members()) {
    if (!member->online() || !member->discarding.empty()) continue;
    if (ranges == 0) member->drive->unused_room().give_up();
    member->discarding = member->drive->unused_room().take(ranges, bytes);
    if (!member->discarding.empty()) noted.emplace_back(member, member->drive);
  }
  // A failure has halted the store, and then nothing is sent.
  static_cast<void>(co_await store.journal.save());
  TaskGroup group(store.context.runtime);
  for (const auto& [member, drive] : noted) group.start(send_discards(store, member, drive));
  co_await group.join();
  store.wake.notify();
}

// Returns how long the next notes still last.
Duration clear_lapsed_notes(Store& store) {
  Duration next = Duration::max();
  for (const MemberRef& member : store.roster.members()) {
    if (member->discarding.empty()) continue;
    const Duration left = member->discards_lapse_at - store.context.runtime.now();
    if (left > 0s) {
      next = std::min(next, left);
    } else {
      member->discarding.clear();
      store.keeper.save_soon();
      store.wake.notify();
    }
  }
  return next;
}

}  // namespace

Task<> keep_discarding(StoreHolder& holder) {
  while (!holder.stopping) {
    const StoreRef store = holder.store;
    const Duration until_lapse = clear_lapsed_notes(*store);
    if (!store->writable() || !store->roster.has_unused_room()) {
      co_await holder.wake.wait_for(until_lapse);
      continue;
    }
    if (!store->roster.out_of_space()) co_await wait_for_lull(holder, *store, 30s);
    while (!holder.stopping && store->roster.has_unused_room()) {
      co_await discard_round(*store);
      co_await yield(holder.runtime);
    }
  }
  const StoreRef store = holder.store;
  const Duration end = holder.runtime.now() + kTimeAtAStop;
  while (store->writable() && store->roster.has_unused_room() && holder.runtime.now() < end) {
    co_await discard_round(*store);
  }
}

}  // namespace nmraid
