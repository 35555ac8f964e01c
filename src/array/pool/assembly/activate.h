#pragma once

#include "array/pool/assembly/load.h"
#include "array/pool/api/pool_user.h"

namespace nmraid {

// Makes a loaded store writable, or halts it. May be cut short at any point, any number of times.
Task<> activate(Loaded loaded, CacheLink& cache);

// Makes a member active, on `drive`. Its gaps say what it lacks. The caller has emptied the log,
// which the member knows nothing of.
Task<> join_member(Store& store, const CommitLock& lock, MemberRef member, DriveRef drive);

// Takes back a member that was away, whose drive is that of `survey`. `refused` is for the admin to
// mend; other errors may pass.
Task<Status> take_back(Store& store, MemberRef member, Survey survey, bool even_if_ejected);

}  // namespace nmraid
