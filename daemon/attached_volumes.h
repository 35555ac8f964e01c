#pragma once

#include <functional>
#include <map>
#include <memory>
#include <string>
#include <vector>

#include "daemon/open_volumes.h"
#include "daemon/served_volume.h"

namespace nmraid {

// All block devices of an array. Calls may overlap, and one device does not hold up another.
class AttachedVolumes {
 public:
  // Completes the options for one device, whose connections share `hold`.
  using MakeOptions = std::function<AttachOptions(std::shared_ptr<NbdExport> hold)>;

  // `array` has no `device`. `usual` fills in what neither `attach` nor the volume chooses.
  AttachedVolumes(EventLoop& loop, OpenVolumes& open, DeviceName array, DeviceChoice usual,
                  MakeOptions make_options);

  // Before any client is served, so that the last daemon's devices stay their volumes' writers.
  void hold_recorded();
  // Takes those over. The log says what has failed; the result is false if `main`'s has.
  Task<bool> resume(bool writes_may_be_lost, bool array_read_only);

  Task<Result<AttachedDevice>> attach(VolumeName name, DeviceChoice choice);
  // Once it has succeeded, the device keeps the volume in use no longer.
  Task<Status> detach(VolumeName name, bool force);
  // If one is in use, none is detached.
  Task<Status> detach_all();
  // For the daemon's end. The volumes stay held, so that no client becomes their writer meanwhile.
  Task<> leave();
  Task<> follow();

  // As ServedVolume's, for each.
  Task<Status> check_may_pause();
  Task<Status> check_apart_from(std::string path);

  // Null if the key has no device.
  const ServedVolume* find(const std::string& key) const;

 private:
  struct Entry {
    std::shared_ptr<ServedVolume> served;
    // Calls that may yet give it a device.
    unsigned attaching = 0;
  };

  Result<std::shared_ptr<ServedVolume>> add(const OpenVolumes::Found& found, std::string volume);
  DeviceChoice defaults_for(const OpenVolumes::Found& found) const;
  std::vector<std::shared_ptr<ServedVolume>> all() const;
  std::vector<std::string> keys() const;
  Task<Status> detach_key(std::string key, bool force);
  Task<Status> abandon(DeviceName name);
  Task<> drop_if_unused(std::string key);

  EventLoop* loop_;
  OpenVolumes* open_;
  DeviceName array_;
  DeviceChoice usual_;
  MakeOptions make_options_;
  std::string run_dir_;
  std::map<std::string, Entry> entries_;
  // Records of devices whose volumes are gone.
  std::vector<DeviceName> orphans_;
  bool leaving_ = false;
};

}  // namespace nmraid
