#pragma once

#include "array/pool/journal/journal.h"
#include "array/pool/journal/margins.h"

namespace nmraid {

// The admin's choices about log members. The store is writable, and no job takes a step meanwhile.
class LogCommands {
 public:
  struct Parts {
    const Context& context;
    const Roster& roster;
    ManifestKeeper& keeper;
    const Manifest& manifest;
    const Space& space;
    Journal& journal;
    const Margins& margins;
  };

  explicit LogCommands(Parts parts) : parts_(parts) {}

  // As in Engine.
  Task<Result<unsigned>> set_log_parity(uint32_t parity, bool dry_run) const;

 private:
  Parts parts_;
};

// Refuses a drive that this array cannot have as a log member.
Status check_log_member(const Context& context, const Manifest& manifest, const Drive& drive);
// Whether the drive is no hard disk, and all members with a seat are.
bool would_suit_log(const Roster& roster, const Drive& drive);

}  // namespace nmraid
