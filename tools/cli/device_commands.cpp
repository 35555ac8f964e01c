// `attach`; and `detach`, which with --force also works when no daemon runs.

#include <unistd.h>

#include <nlohmann/json.hpp>

#include "attach/host_device.h"
#include "host/json.h"
#include "host/name_lock.h"
#include "host/places.h"
#include "nmraid/control_client.h"
#include "tools/cli/commands.h"
#include "tools/cli/requests.h"
#include "tools/cli/terminal.h"

namespace nmraid {
namespace {

struct DetachCall : RequestCall<DetachRequest> {
  bool if_attached = false;
};

std::string describe_attachment(const Json& reply, bool json) {
  const std::string device = reply.value("device", "");
  const Json hints = json ? Json() : reply.value("mkfs_options", Json());
  for (const auto& [kind, options] : hints.items()) {
    tell(fmt::format("to align a new file system: mkfs.{} {} {}", kind, options.get<std::string>(),
                     device));
  }
  return device + '\n';
}

Outcome detach(const DetachCall& call) {
  const std::string text = fmt::format("{} is detached.\n", call.name);
  const DescribeReply describe = [&](const Json&) { return std::string(text); };
  const bool attached = access(run_file(call.name, "attached").c_str(), F_OK) == 0;
  const Report done{to_line(Json{{"name", call.name}}), text};
  if (call.if_attached && !attached) return done;
  if (!call.request.force || !attached) return submit(call.name, call.request, describe);
  // While we hold the name, no daemon can begin to take the device over.
  Result<NameLock> lock = NameLock::take(call.name);
  if (!lock) return submit(call.name, call.request, describe);
  const Status abandoned =
      HostDevice({.array = call.name, .device = call.name}, run_directory()).abandon();
  lock->release();
  if (!abandoned) return abandoned.error();
  return done;
}

Outcome run_detach(const DetachCall& call) {
  Outcome outcome = detach(call);
  // With --force the device may still be mounted, and stopping the unit would wait for that.
  if (outcome && !call.request.force) stop_attach_unit(call.name);
  return outcome;
}

}  // namespace

Action attach_command(Arguments& arguments) {
  const auto call = std::make_shared<RequestCall<AttachRequest>>();
  arguments.array(call->name)
      .text("--driver", "nbd|ublk", call->request.driver, "The kernel driver to use (default nbd)")
      .size("--sector-size", call->request.sector_size, "512 or 4096 (default 4096)");
  return [call](bool json) {
    return submit(call->name, call->request,
                  [json](const Json& reply) { return describe_attachment(reply, json); });
  };
}

Action detach_command(Arguments& arguments) {
  const auto call = std::make_shared<DetachCall>();
  arguments.array(call->name)
      .flag("--force", call->request.force, "Make a device fail that is waiting for a daemon")
      .flag("--if-attached", call->if_attached, "With no device, succeed even if no daemon runs");
  return [call](bool) { return run_detach(*call); };
}

}  // namespace nmraid
