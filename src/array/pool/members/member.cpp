#include "array/pool/members/member.h"

#include <algorithm>

#include "array/pool/members/health.h"

namespace nmraid {
namespace {

constexpr size_t kMaxGaps = 8;
// Longer than Linux tries to recover a disk.
constexpr Duration kWaitForALateMember = std::chrono::minutes(5);

bool covers(const Gap& outer, const Gap& inner) {
  return outer.first_stripe <= inner.first_stripe && outer.since <= inner.since &&
         (!outer.doubtful || inner.doubtful);
}

}  // namespace

bool Member::kept_out() const {
  return presence == Presence::ejected ||
         (presence == Presence::failed && keeps_dropping_out(health));
}

void Member::prolong_discard_note(Duration now) {
  if (drive) discards_lapse_at = std::max(discards_lapse_at, drive->slow_discard_lapses_at());
  if (!discarding_drive) return;
  discards_lapse_at = std::max(discards_lapse_at, now + kLongestDiscard);
  const DriveRef former = discarding_drive->lock();
  if (!former || !former->owes_answers()) discarding_drive.reset();
}

void Member::expect_late(Duration now, bool remote, const DriveRef& given_up) {
  const Duration end = now + kWaitForALateMember;
  expect_back(true);
  late = Lateness{remote ? nullptr : given_up, end, remote ? Duration::max() : end};
}

bool Member::still_silent() const {
  const DriveRef former = late ? late->drive.lock() : nullptr;
  return former && former->owes_answers();
}

bool Member::keeps_seat() const {
  return late && late->keeps_seat_until && expected_back() && presence != Presence::ejected;
}

// A local disk that has answered, and still does not work, is not read for ever.
bool Member::review_lateness(Duration now) {
  if (!late) return false;
  if (still_silent()) late->sought_until = now + kWaitForALateMember;
  const bool yielded = now >= late->keeps_seat_until.value_or(now) && yield_seat();
  if (now >= late->sought_until) {
    late.reset();
    if (expected_back()) expect_back(false);
  }
  return yielded;
}

std::string Member::title() const {
  return fmt::format("member {} ({}{}{})", id, path, disk.serial.empty() ? "" : ", serial ",
                     disk.serial);
}

bool Member::missed(uint64_t stripe, const MapEntry& entry) const {
  return std::ranges::any_of(gaps, [&](const Gap& gap) {
    return stripe >= gap.first_stripe && entry.commit >= gap.since;
  });
}

bool Member::surely_missed(uint64_t stripe, const MapEntry& entry) const {
  return std::ranges::any_of(gaps, [&](const Gap& gap) {
    return !gap.doubtful && stripe >= gap.first_stripe && gap.since <= entry.commit;
  });
}

bool Member::holds_nothing_of(uint64_t stripe) const {
  return missed(stripe, MapEntry{});
}

void Member::add_gap(const Gap& gap) {
  if (std::ranges::any_of(gaps, [&](const Gap& other) { return covers(other, gap); })) return;
  std::erase_if(gaps, [&](const Gap& other) { return covers(gap, other); });
  if (gaps.size() < kMaxGaps) return gaps.push_back(gap);
  Gap& last = gaps.back();
  last = {std::min(last.first_stripe, gap.first_stripe), std::min(last.since, gap.since),
          last.doubtful && gap.doubtful};
}

void Member::close_gaps_before(uint64_t stripe) {
  const std::vector<Gap> before = std::exchange(gaps, {});
  if (stripe == kAllStripes) return;
  for (Gap gap : before) {
    gap.first_stripe = std::max(gap.first_stripe, stripe);
    add_gap(gap);
  }
}

void Member::restart_rebuild() {
  rebuilt.map = false;
  rebuilt.next_stripe = kAllStripes;
  for (const Gap& gap : gaps) rebuilt.next_stripe = std::min(rebuilt.next_stripe, gap.first_stripe);
}

MemberState state_of(const MemberRecord& member, bool present, bool catching_up) {
  if (!present) {
    const bool failed = member.presence == Presence::failed || member.presence == Presence::ejected;
    return failed ? MemberState::failed : MemberState::missing;
  }
  if (member.for_log) return MemberState::log;
  if (member.seat == kNoSeat) return MemberState::spare;
  if (member.gaps.empty()) return MemberState::active;
  return catching_up ? MemberState::rebuilding : MemberState::stale;
}

}  // namespace nmraid
