#include "array/pool/members/health.h"

#include <algorithm>

namespace nmraid {
namespace {

constexpr uint64_t kSecondsPerDay = 86400;
// About the time between scrubs, so that errors add up from one to the next.
constexpr uint64_t kErrorHalfLife = 30 * kSecondsPerDay;
constexpr uint32_t kErrorsOfAFailingMember = 32;
constexpr uint8_t kDropoutsToStayOut = 3;

// The clock may have been set back.
uint64_t age_of(uint64_t time, uint64_t now) {
  return now - std::min(time, now);
}

}  // namespace

uint32_t recent_errors(const MemberHealth& health, uint64_t now) {
  const uint64_t halvings = age_of(health.errors_time, now) / kErrorHalfLife;
  return halvings < 32 ? health.recent_errors >> halvings : 0;
}

bool is_failing(const MemberHealth& health, uint64_t now) {
  return recent_errors(health, now) >= kErrorsOfAFailingMember;
}

void note_error(MemberHealth& health, uint64_t now) {
  const uint32_t before = recent_errors(health, now);
  health.errors_time = before == 0 ? now : now - age_of(health.errors_time, now) % kErrorHalfLife;
  health.recent_errors = before == UINT32_MAX ? before : before + 1;
  health.verdict = std::max(health.verdict, ScrubVerdict::repaired);
}

void note_damage(MemberHealth& health, MemberDamage damage) {
  if (damage == MemberDamage::none) return;
  health.damage = std::max(health.damage, damage);
  health.verdict = ScrubVerdict::damaged;
}

void note_dropout(MemberHealth& health, uint64_t now) {
  if (age_of(health.dropout_time, now) > kSecondsPerDay) health.dropouts = 0;
  if (health.dropouts < UINT8_MAX) ++health.dropouts;
  health.dropout_time = now;
}

bool keeps_dropping_out(const MemberHealth& health) {
  return health.dropouts >= kDropoutsToStayOut;
}

void apply_verdict(MemberHealth& health, bool dry_run) {
  const bool clean = health.verdict == ScrubVerdict::clean;
  if (clean) health.recent_errors = 0;
  if (clean || (health.verdict == ScrubVerdict::repaired && !dry_run)) {
    health.damage = MemberDamage::none;
  }
}

}  // namespace nmraid
