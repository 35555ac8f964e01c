// `detach`, which with --force also works when no daemon runs.

#include <unistd.h>

#include <nlohmann/json.hpp>

#include "attach/host_device.h"
#include "host/json.h"
#include "host/name_lock.h"
#include "host/places.h"
#include "nmraid/control_client.h"
#include "tools/cli/commands.h"

namespace nmraid {
namespace {

Outcome detach(const Invocation& call) {
  const bool attached = access(run_file(call.name, "attached").c_str(), F_OK) == 0;
  if (!call.request.force || !attached) return run_request(call);
  // While we hold the name, no daemon can begin to take the device over.
  Result<NameLock> lock = NameLock::take(call.name);
  if (!lock) return run_request(call);
  const Status abandoned = HostDevice(call.name, "", run_directory()).abandon();
  lock->release();
  if (!abandoned) return abandoned.error();
  return Report{to_line(Json{{"name", call.name}}), fmt::format("{} is detached.\n", call.name)};
}

}  // namespace

Outcome run_detach(const Invocation& call) {
  Outcome outcome = detach(call);
  // With --force the device may still be mounted, and stopping the unit would wait for that.
  if (outcome && !call.request.force) stop_attach_unit(call.name);
  return outcome;
}

}  // namespace nmraid
