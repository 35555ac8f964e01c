// A member may carry out a discard long after it got it: after a timeout, or under the next daemon.
// So discards go in rounds:
//   1. Note some unused ranges of each member in its record, and publish the manifest.
//   2. Send them, one at a time to each member.
//   3. Clear the notes of each member that has answered. Other notes lapse kLongestDiscard after
//      the device last had the discard, which a new store counts from its own start.
//
// Invariant: a discard is sent only for a range that the members' manifests note, and the allocator
// hands out no slot in a noted range. So no discard can hit a later write.

#include "array/pool/jobs/discarder.h"

#include <algorithm>
#include <cerrno>

namespace nmraid {

namespace {

using namespace std::chrono_literals;

// The manifest always has room for this many, unless the members are more.
constexpr size_t kMostNotedRanges = 256;
constexpr size_t kMostRangesOfAMember = 16;
// Some SSDs serve nothing else meanwhile.
constexpr uint64_t kMostBytesOfARound = 128 * kMiB;

}  // namespace

Task<> Discarder::send_discards(MemberRef member, DriveRef drive) const {
  const std::vector<ByteRange> ranges = member->discarding;
  bool answered = true;
  for (const ByteRange range : ranges) {
    if (parts_.condition.stopped() || member->drive != drive) break;
    IoBatch batch(parts_.context.runtime);
    batch.discard(*drive, range);
    co_await batch.wait();
    if (batch.error(0) == 0) continue;
    // Any other error may be a timeout further down.
    answered = batch.error(0) == EOPNOTSUPP;
    drive->unused_room().give_up();
    break;
  }
  member->discards_lapse_at = parts_.context.runtime.now() + kLongestDiscard;
  if (!answered) co_return;
  member->discarding.clear();
  parts_.keeper.save_soon();
}

// A round keeps at most a region of each member out of use, which a full array can spare.
Task<> Discarder::discard_round() const {
  const size_t ranges =
      std::min(kMostRangesOfAMember, kMostNotedRanges / parts_.roster.members().size());
  const uint64_t bytes =
      std::min(kMostBytesOfARound, parts_.context.geometry().region_blocks * kBlockSize);
  std::vector<std::pair<MemberRef, DriveRef>> noted;
  for (const MemberRef& member : parts_.roster.members()) {
    if (!member->online() || !member->discarding.empty()) continue;
    if (ranges == 0) member->drive->unused_room().give_up();
    member->discarding = member->drive->unused_room().take(ranges, bytes);
    if (!member->discarding.empty()) noted.emplace_back(member, member->drive);
  }
  // A failure has halted the store, and then nothing is sent.
  static_cast<void>(co_await parts_.journal.save());
  TaskGroup group(parts_.context.runtime);
  for (const auto& [member, drive] : noted) group.start(send_discards(member, drive));
  co_await group.join();
  parts_.wake.notify();
}

Duration Discarder::clear_lapsed_notes() const {
  Duration next = Duration::max();
  for (const MemberRef& member : parts_.roster.members()) {
    if (member->discarding.empty()) continue;
    member->prolong_discard_note(parts_.context.runtime.now());
    const Duration left = member->discards_lapse_at - parts_.context.runtime.now();
    if (left > 0s) {
      next = std::min(next, left);
    } else {
      member->discarding.clear();
      parts_.keeper.save_soon();
      parts_.wake.notify();
    }
  }
  return next;
}

}  // namespace nmraid
