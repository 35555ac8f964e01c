#pragma once

#include "backup/protocol/messages.h"
#include "backup/service/notes.h"
#include "backup/service/site.h"

// Whether a volume may take a stream, and making it ready to. The caller sees to it that only one
// receive works on a volume at a time.

namespace nmraid::backup {

Description describe_volume(const Site& site, const std::string& name);

// Refuses unless the volume reads as it did at the mark; or with no mark, unless it is blank. The
// refusal says how to keep both versions.
Task<Status> check_unchanged(const Site& site, VolumeInfo volume, Uuid since);

// Afterwards the volume exists, has the stream's size, and is shut by its Receiving note. It reads
// as the stream's starting snapshot, but for what an earlier attempt has stored. Returns its id.
Task<Result<uint32_t>> prepare_target(const Site& site, std::string name, Receive receive);

// Undoes an unfinished receive, if there is one, and lets clients in again.
Task<Status> abort_receive(const Site& site, std::string name);

Task<Status> store_receiving(const Site& site, std::string name, Receiving receiving);

}  // namespace nmraid::backup
