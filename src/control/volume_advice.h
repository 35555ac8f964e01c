#pragma once

#include <optional>
#include <string>
#include <vector>

#include "array/api/volumes.h"
#include "control/advice.h"

// What is wrong with an array's volumes, and what to run next. advice.h covers the members, and the
// lost blocks of `main`.

namespace nmraid {

// The volumes and snapshots that have lost blocks.
std::vector<VolumeName> damaged_names(const std::vector<VolumeInfo>& volumes);
// For a start: `data_lost`, if another volume than `main` has some. The engine tells of snapshots.
std::optional<Event> loss_beyond_main(const std::string& array_name,
                                      const std::vector<VolumeInfo>& volumes);

std::vector<Advice> advise_on_volumes(const std::string& array_name,
                                      const std::vector<VolumeInfo>& volumes);

}  // namespace nmraid
