#pragma once

#include "backup/protocol/messages.h"
#include "backup/service/channel.h"
#include "backup/service/site.h"

// The source's part of `send` and `sync`.

namespace nmraid::backup {

// Answers a Send. The snapshot cannot be destroyed meanwhile.
Task<Status> send_stream(const Site& site, Channel& channel, VolumeInfo volume, Send send);

// Returns the snapshot's name, or nothing if none was needed.
Task<Result<std::string>> take_snapshot(const Site& site, VolumeInfo volume, Take take);

Task<> record_sent(const Site& site, VolumeInfo volume, Sent sent, bool append_only);

}  // namespace nmraid::backup
