#pragma once

#include <string>

#include "array/api/volumes.h"
#include "daemon/volume_users.h"
#include "host/json.h"

// Volumes and snapshots as `list` and `status` show them.

namespace nmraid {

// All but `snapshots`.
Json volume_entry(const std::string& array_name, const VolumeInfo& volume,
                  const VolumeUsers& users);
Json snapshot_entries(const std::string& array_name, const VolumeInfo& volume,
                      const VolumeUsers& users);

}  // namespace nmraid
