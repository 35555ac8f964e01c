#pragma once

#include <optional>
#include <string>
#include <vector>

#include "attach/attachment.h"
#include "base/result.h"

namespace nmraid {

// The life of one block device, whichever driver makes it. It keeps no state but what the
// host shows: the device carries a label with its name and UUID, and a record in the run
// directory says that the next daemon may take it over. Calls may wait for the device's I/O.
class HostDevice {
 public:
  // Only abandon() works with no UUID.
  HostDevice(const DeviceName& name, const std::string& run_dir);

  // The array's devices that have a record, with no UUID.
  static std::vector<DeviceName> recorded(const std::string& array, const std::string& run_dir);

  // What the last daemon left.
  struct Legacy {
    // The volume was attached in this way, and is to be again.
    std::optional<DeviceChoice> wanted;
    // A device whose requests wait for us.
    std::optional<std::string> waiting_node;
  };

  // Cuts off, with an error, a device that it would be wrong to go on with.
  Result<Legacy> inherit(bool writes_may_be_lost, bool read_only) const;
  // Whether the device is there, and a daemon could still take it over.
  bool waits() const;
  // Cuts off the device that the last daemon left, if there is one.
  Status abandon() const;

  // Before a device is made: removes the volume's dead one, and refuses while a namesake has one.
  Status make_way() const;
  // Before a device is made, so that udev knows from its first event on how to treat it.
  Status tell_udev(const DeviceChoice& choice) const;
  // Records the device for the next daemon, and links to it.
  Result<AttachedDevice> publish(const std::string& node, const DeviceChoice& choice) const;
  // Also tunes it. On failure, the device is removed.
  Result<AttachedDevice> publish_new(const std::string& node, const DeviceChoice& choice,
                                     const DeviceSpec& spec) const;

  // Flushes and removes the device; `busy` while it is in use.
  Status remove(const std::string& node) const;
  // Removes it whoever uses it.
  Status cut_off(const std::string& node) const;
  // No later daemon takes the device over or attaches by itself.
  void forget() const;

  const std::string& label() const { return label_; }

 private:
  struct Record {
    std::string label;
    DeviceChoice choice;
    std::string volume;
  };

  std::optional<Record> read_record() const;
  std::optional<std::string> find_namesake() const;

  DeviceName name_;
  std::string label_;
  std::string link_;
  std::string record_;
};

}  // namespace nmraid
