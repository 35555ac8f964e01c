#pragma once

#include <functional>
#include <memory>
#include <string>

#include "async/task.h"
#include "async/volume.h"
#include "attach/tuning.h"
#include "base/result.h"
#include "os/device_spec.h"
#include "os/event_loop.h"

namespace nmraid {

// Whose block device it is, and what the host calls it.
struct DeviceName {
  // For messages, and the commands that they advise.
  std::string array;
  // The NAME of /dev/nmraid/NAME. No two devices of a host share one. It has no slash or colon.
  std::string device;
  // Tells the device from one that had its name before.
  std::string uuid;
};

struct AttachOptions {
  DeviceName name;
  // Holds NAME.attached, which tells the next daemon about the device.
  std::string run_dir;
  // For what attach() leaves open.
  DeviceChoice choice;
  // The array as it is now.
  std::function<ArrayLayout()> layout;
  // For payloads: MemoryPlan::requests.
  uint64_t request_memory = 0;
  // For ublk: where to count what it serves.
  std::shared_ptr<ClientStats> stats;
  // For nbdfuse: the export's Unix socket, as an absolute path like `run_dir`.
  std::string socket_path;
  // For nbd: returns the client's end, which the caller owns, of a connection that is past the
  // handshake and uses simple replies. The server calls the argument once, when that has ended.
  std::function<Result<int>(std::function<void()> on_closed)> connect;
};

struct AttachedDevice {
  // /dev/nmraid/NAME, a link to `node`.
  std::string path;
  // Such as /dev/nbd0 or /dev/loop0.
  std::string node;
  // "nbd", "ublk" or "nbdfuse".
  std::string driver;
  // Whether its requests wait for the next daemon when this one ends.
  bool can_wait = false;
  // In bytes, as the kernel has them.
  uint64_t size = 0;
  uint64_t sector_size = 0;
  // What the admin should know about this driver; usually empty.
  std::string notice;

  // What to ask for to get a device like this one.
  DeviceChoice choice() const { return {driver == "ublk" ? "ublk" : "nbd", sector_size}; }
};

// The volume as a block device of this host: through the kernel's nbd or ublk driver, or else
// through nbdfuse and a loop device. Calls may overlap and take turns. None blocks the loop, and
// all need the NBD server to be serving.
class Attachment {
 public:
  // `loop` and `volume` outlive the attachment.
  static std::unique_ptr<Attachment> make(EventLoop& loop, Volume& volume, AttachOptions options);

  // Only after detach() has succeeded or leave() has ended, with no call under way.
  virtual ~Attachment() = default;

  // Takes over the device of the last daemon, if it left one. Call it once, at start-up. When
  // acknowledged writes may be lost, it makes that device fail instead, and returns an error to
  // log.
  virtual Task<Status> resume(bool writes_may_be_lost) = 0;

  // Attaching twice gives the same device, or `busy` if that is not the one chosen.
  virtual Task<Result<AttachedDevice>> attach(DeviceChoice choice) = 0;
  // `busy`, naming the user, while the device is mounted or open. Does nothing when not attached,
  // except that `force` makes a device fail that the last daemon left and this one does not serve.
  virtual Task<Status> detach(bool force) = 0;
  // `busy` when detach() would be.
  virtual Task<Status> check_unused() = 0;
  // Tells the device the volume's present size. Does nothing when not attached.
  virtual Task<Status> resize() = 0;

  // For a daemon that ends without detach(). A device in use stays, and its requests wait for
  // the next daemon; an unused one goes. Either way the next daemon's resume() brings it back.
  virtual Task<> leave() = 0;

  // Null when not attached.
  virtual const AttachedDevice* device() const = 0;
};

}  // namespace nmraid
