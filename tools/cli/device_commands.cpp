// `attach`; and `detach`, which with --force also works when no daemon runs.

#include <algorithm>
#include <nlohmann/json.hpp>

#include "attach/host_device.h"
#include "host/json.h"
#include "host/name_lock.h"
#include "host/places.h"
#include "host/volume_names.h"
#include "nmraid/control_client.h"
#include "tools/cli/commands.h"
#include "tools/cli/requests.h"
#include "tools/cli/terminal.h"

namespace nmraid {
namespace {

struct DetachCall : RequestCall<DetachRequest> {
  bool if_attached = false;
};

// The bare name sends no `volume`, so that it also works with an older daemon.
template <typename Call>
Arguments& device_name(Arguments& arguments, Call& call) {
  const auto store = [&call](const std::string& word) {
    const Result<WholeName> name = parse_whole_name(word);
    if (!name) Arguments::refuse(name.error().message);
    call.name = name->array;
    if (name->within.text() != kMainVolume) call.request.volume = name->within.text();
  };
  return arguments.value("NAME", "", store, "The array, ARRAY/VOLUME or ARRAY/VOLUME@SNAPSHOT")
      .required();
}

std::string describe_attachment(const Json& reply, bool json) {
  const std::string device = reply.value("device", "");
  const Json hints = json ? Json() : reply.value("mkfs_options", Json());
  for (const auto& [kind, options] : hints.items()) {
    tell(fmt::format("to align a new file system: mkfs.{} {} {}", kind, options.get<std::string>(),
                     device));
  }
  const Json mounts = json ? Json() : reply.value("mount_options", Json());
  for (const auto& [kind, options] : mounts.items()) {
    tell(fmt::format("to mount {}: mount -o {} {} FOLDER", kind, options.get<std::string>(),
                     device));
  }
  return device + '\n';
}

Outcome detach(const DetachCall& call) {
  const std::string title = DeviceName{.array = call.name, .volume = call.request.volume}.title();
  const std::string text = fmt::format("{} is detached.\n", title);
  const DescribeReply describe = [&](const Json&) { return std::string(text); };
  const std::vector<DeviceName> recorded = recorded_devices(call.name);
  const auto device = std::ranges::find(recorded, call.request.volume, &DeviceName::volume);
  const bool attached = device != recorded.end();
  const Report done{to_line(Json{{"name", title}}), text};
  if (call.if_attached && !attached) return done;
  if (!call.request.force || !attached) return submit(call.name, call.request, describe);
  // While we hold the name, no daemon can begin to take the device over.
  Result<NameLock> lock = NameLock::take(call.name);
  if (!lock) return submit(call.name, call.request, describe);
  const Status abandoned = HostDevice(*device, run_directory()).abandon();
  lock->release();
  if (!abandoned) return abandoned.error();
  return done;
}

Outcome run_detach(const DetachCall& call) {
  Outcome outcome = detach(call);
  // With --force the device may still be mounted, and stopping the unit would wait for that.
  if (outcome && !call.request.force) stop_attach_unit(call.name, call.request.volume);
  return outcome;
}

}  // namespace

std::vector<DeviceName> recorded_devices(const std::string& array_name) {
  return HostDevice::recorded(array_name, run_directory());
}

Action attach_command(Arguments& arguments) {
  const auto call = std::make_shared<RequestCall<AttachRequest>>();
  device_name(arguments, *call)
      .text("--driver", "nbd|ublk", call->request.driver, "The kernel driver to use (default nbd)")
      .size("--sector-size", call->request.sector_size,
            "512 or 4096 (default: the volume's, or 4096)")
      .flag("--hide-contents", call->request.hide_contents,
            "Keep this host away from the partitions and LVM in it");
  return [call](bool json) {
    return submit(call->name, call->request,
                  [json](const Json& reply) { return describe_attachment(reply, json); });
  };
}

Action detach_command(Arguments& arguments) {
  const auto call = std::make_shared<DetachCall>();
  device_name(arguments, *call)
      .flag("--force", call->request.force, "Make a device fail that is waiting for a daemon")
      .flag("--if-attached", call->if_attached, "With no device, succeed even if no daemon runs");
  return [call](bool) { return run_detach(*call); };
}

}  // namespace nmraid
