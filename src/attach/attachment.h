#pragma once

#include <functional>
#include <memory>
#include <string>

#include "async/sync.h"
#include "async/task.h"
#include "async/volume.h"
#include "attach/tuning.h"
#include "base/result.h"
#include "os/device_spec.h"
#include "os/event_loop.h"
#include "os/fd.h"

namespace nmraid {

// Whose block device it is, and what the host calls it.
struct DeviceName {
  std::string array;
  // No two devices of a host share one, and a rename leaves it as it is. It is the array's name for
  // `main`, and else begins with that and '+'. It has no slash or colon.
  std::string device;
  // Tells the device from one that had its name before.
  std::string uuid;
  // "web" or "web@monday". Empty for `main`.
  std::string volume{};

  // For messages, and the commands that they advise.
  std::string title() const { return volume.empty() ? array : array + "/" + volume; }
  std::string link() const { return (volume.empty() ? "/dev/nmraid/" : "/dev/nmvol/") + title(); }
  bool is_snapshot() const { return volume.find('@') != std::string::npos; }
};

struct AttachOptions {
  DeviceName name;
  // Holds DEVICE.attached, which tells the next daemon about the device.
  std::string run_dir;
  // The array as it is now.
  std::function<ArrayLayout()> layout;
  // For payloads: MemoryPlan::requests.
  uint64_t request_memory = 0;
  // For ublk: where to count what it serves, and the payload memory that all such devices share.
  std::shared_ptr<ClientStats> stats;
  std::shared_ptr<Semaphore> ublk_memory;
  // For nbdfuse: returns the client's end of a connection that begins with the handshake.
  std::function<Result<Fd>()> connect_with_handshake;
  // For nbd: returns the client's end, which the caller owns, of a connection that is past the
  // handshake and uses simple replies. The server calls the argument once, when that has ended.
  std::function<Result<int>(std::function<void()> on_closed)> connect;
};

struct AttachedDevice {
  // DeviceName::link(), a link to `node`.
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
  bool read_only = false;
  bool hide_contents = false;
  // What the admin should know about this driver; usually empty.
  std::string notice;

  // What to ask for to get a device like this one.
  DeviceChoice choice() const {
    return {driver == "ublk" ? "ublk" : "nbd", sector_size, hide_contents};
  }
};

// A volume or a snapshot as a block device of this host: through the kernel's nbd or ublk driver,
// or else through nbdfuse and a loop device. Calls may overlap and take turns. None blocks the
// loop, and all need the NBD server to be serving.
class Attachment {
 public:
  // `loop` and `volume` outlive the attachment.
  static std::unique_ptr<Attachment> make(EventLoop& loop, Volume& volume, AttachOptions options);

  // Only after detach() has succeeded or leave() has ended, with no call under way.
  virtual ~Attachment() = default;

  // Takes over the device of the last daemon, if it left one. Call it once, at start-up. When
  // acknowledged writes may be lost, it makes that device fail instead, and returns an error to
  // log.
  virtual Task<Status> resume(bool writes_may_be_lost, bool array_read_only) = 0;

  // Attaching twice gives the same device, or `busy` if that is not the one chosen. `defaults` fill
  // in what the choice for a new device leaves open.
  virtual Task<Result<AttachedDevice>> attach(DeviceChoice choice, DeviceChoice defaults) = 0;
  // `busy`, naming the user, while the device is mounted or open. Does nothing when not attached,
  // except that `force` makes a device fail that the last daemon left and this one does not serve.
  virtual Task<Status> detach(bool force) = 0;
  // `busy` when detach() would be.
  virtual Task<Status> check_unused() = 0;
  // Tells the device the volume's present size. Does nothing when not attached.
  virtual Task<Status> resize() = 0;
  // Moves the link, for a new DeviceName::volume.
  virtual Task<Status> rename(std::string volume) = 0;

  // For a daemon that ends without detach(). A device in use stays, and its requests wait for
  // the next daemon; an unused one goes. Either way the next daemon's resume() brings it back.
  virtual Task<> leave() = 0;

  // Null when not attached.
  virtual const AttachedDevice* device() const = 0;
  // The last daemon's device is not served, and waits for a daemon that can take it over.
  virtual bool stranded() const = 0;
  virtual const DeviceName& name() const = 0;
};

}  // namespace nmraid
