#pragma once

#include <cstdint>

#include "array/api/status.h"
#include "devices/member_opener.h"
#include "host/settings.h"
#include "os/event_loop.h"

// Whether a new daemon could serve, found out while the old one still does.

namespace nmraid {

// What `nmraidd --check-restart` does: it checks all that a start needs besides the members.
Status check_settings(const DaemonArguments& arguments);

enum class NextDaemon : uint8_t {
  takes_sockets,
  // Release 1.1 or earlier, which would leave them open and unserved.
  too_old_for_sockets,
};

// Has the program that a restart would run make that check, since it may be another release.
// `arguments` are the successor's, with `check_restart`.
Task<Result<NextDaemon>> check_successor(EventLoop& loop, DaemonArguments arguments);

// Whether the new daemon is given this member's path.
bool restart_looks_for(const MemberStatus& member, const ArrayStatus& array);

// A failed array waits for its members, but a start without them would be refused.
Task<Status> check_enough_members(EventLoop& loop, ArrayStatus array, TlsOptions tls);

// execv() would wait for a hung local device, with the volume paused.
Task<Status> check_none_hangs(MemberOpener& opener, Duration member_timeout);

}  // namespace nmraid
