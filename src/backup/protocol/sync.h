#pragma once

#include <functional>
#include <string>
#include <vector>

#include "backup/protocol/link.h"

namespace nmraid::backup {

// Told of each frame: what it is part of, and how far into the volume that has got.
using ShowProgress = std::function<void(const std::string& what, uint64_t done, uint64_t total)>;

struct SyncOptions {
  // Take a snapshot if the target would lack the present contents.
  bool snapshot = true;
  // At the end, compare all of the newest snapshot, and not only what was sent.
  bool verify = false;
  bool scheduled = false;
  ShowProgress show;
};

struct Synced {
  // Short names, as on the source.
  std::vector<std::string> sent;
  // The newest mark that both have.
  std::string common;
};

// Sends the target every snapshot that is newer than the last one in common.
Result<Synced> synchronize(Link& source, Link& target, const SyncOptions& options);

}  // namespace nmraid::backup
