#pragma once

#include <cstdint>

#include "format/member_health.h"

// How a member's record of trouble grows and fades. `now` is in Unix seconds. No I/O.

namespace nmraid {

// Errors count half after 30 days, a quarter after 60, and so on.
uint32_t recent_errors(const MemberHealth& health, uint64_t now);
bool is_failing(const MemberHealth& health, uint64_t now);
void note_error(MemberHealth& health, uint64_t now);
void note_damage(MemberHealth& health, MemberDamage damage);

// Drop-outs are in a row when each comes within a day of the last.
void note_dropout(MemberHealth& health, uint64_t now);
bool keeps_dropping_out(const MemberHealth& health);

// A scrub that has checked all of the member ends what it has disproved.
void apply_verdict(MemberHealth& health, bool dry_run);

}  // namespace nmraid
