#pragma once

#include <sys/types.h>

#include <memory>
#include <string>

#include "backup/protocol/sync.h"
#include "host/volume_names.h"

// Sessions with the daemons that hold the volumes of a backup, here or behind ssh.

namespace nmraid {

// A volume, as `sync` names it: [USER@]HOST:ARRAY/VOLUME, or ARRAY/VOLUME on this host.
struct VolumeAddress {
  std::string host;
  WholeName name;

  std::string text() const { return host.empty() ? name.text() : host + ":" + name.text(); }
};

Result<VolumeAddress> parse_address(const std::string& text);

struct SessionWish {
  bool remote = false, append_only = false;
  // Have this host's file systems write to the volume what they hold back.
  bool flush = false;
};

// A socket on which the array's daemon speaks the backup protocol about that volume.
Result<Fd> connect_for_backup(const WholeName& name, SessionWish wish);
Result<backup::Link> open_link(const WholeName& name, SessionWish wish = {});

struct SyncJob {
  VolumeAddress source, target;
  // A shell command, in place of ssh.
  std::string ssh;
  uint64_t rate = 0;
  backup::SyncOptions options;
};

struct SyncResult {
  backup::Synced synced;
  // Over ssh; or to the target, if both are on this host.
  uint64_t bytes = 0;
};

Result<SyncResult> run_sync(SyncJob job);

// A bar on standard error, which goes with the last copy of this. Short work shows none.
backup::ShowProgress progress_display();

}  // namespace nmraid
