#pragma once

#include "array/status.h"
#include "array/store.h"

namespace nmraid {

// `catching_up` says whether a member with gaps is being rebuilt.
MemberState state_of(const MemberRecord& member, bool present, bool catching_up);

// All but the running job.
ArrayStatus status_of(const Store& store);

}  // namespace nmraid
