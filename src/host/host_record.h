#pragma once

#include <string>

#include "array/api/options.h"

// An array's HostRecord in the state directory. It goes by uuid, so it outlasts a new name, and a
// namesake has its own. These calls block.

namespace nmraid {

// Empty when nothing usable is stored.
HostRecord load_host_record(const std::string& array_uuid);
// When it fails, it tries to remove a record that vouches for a member which `record` leaves out.
Status store_host_record(const std::string& array_uuid, const HostRecord& record);
void remove_host_record(const std::string& array_uuid);
// A record that is marked vouches for nobody. The mark is in the run directory, so it works when
// the state directory does not, and lasts until the next boot. This call does not block.
void mark_host_record(const std::string& array_uuid, bool outdated);

}  // namespace nmraid
