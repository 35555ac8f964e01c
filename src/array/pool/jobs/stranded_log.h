#pragma once

#include "array/pool/members/survey.h"
#include "array/pool/assembly/store.h"

namespace nmraid {

// A member that dropped out may have had patches in its redo log that never reached their homes.
// The array has gone on without them, and so with less redundancy for their rows than it may need.
// This sends them home on that member, before it is active and its log is overwritten.
Task<> rescue_stranded_log(Store& store, MemberRef member, const Survey& survey);

}  // namespace nmraid
