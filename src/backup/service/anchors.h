#pragma once

#include <string>

#include "array/api/volumes.h"

// An anchor is a mark that the next sync or receive starts from. A helper is a mark that backups
// have made for their own use, and which goes when it is no anchor any more.

namespace nmraid::backup {

inline constexpr const char* kHelperPrefix = "sync-";

// As Volumes::destroy. But a snapshot that is an anchor leaves a bookmark, under another name.
Task<Status> destroy_keeping_anchors(Volumes& volumes, VolumeName name, bool recursive);

// Removes the helpers before the mark `newest` that nothing needs. One that is held or in use
// stays.
Task<> drop_helpers(Volumes& volumes, std::string volume, Uuid newest, bool snapshots_too);

}  // namespace nmraid::backup
