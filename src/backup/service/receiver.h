#pragma once

#include "backup/protocol/messages.h"
#include "backup/service/channel.h"
#include "backup/service/site.h"

// The target's part of `receive` and `sync`.

namespace nmraid::backup {

// Answers a Receive, and stores the stream that follows. The snapshot appears only when all of it
// is durable, and fits the digests that came with it. Returns the snapshot's name.
Task<Result<std::string>> receive_stream(const Site& site, Channel& channel, std::string volume,
                                         Receive receive);

// Answers a Compare, and checks the digests that follow.
Task<Status> compare_snapshot(const Site& site, Channel& channel, VolumeInfo volume, Uuid uuid);

}  // namespace nmraid::backup
