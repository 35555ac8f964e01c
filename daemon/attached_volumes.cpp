#include "daemon/attached_volumes.h"

#include <utility>

#include "attach/host_device.h"
#include "backup/service/notes.h"
#include "base/log.h"
#include "daemon/volume_users.h"
#include "host/places.h"
#include "host/volume_names.h"
#include "nmraid/control_client.h"
#include "os/blocking_call.h"

namespace nmraid {
namespace {

// The connections of a device end a moment after it has gone.
constexpr auto kLongestHangUp = std::chrono::seconds(5);
constexpr auto kHangUpInterval = std::chrono::milliseconds(2);

// As DeviceName::volume.
std::string device_volume(const VolumeName& name) {
  return name.text() == kMainVolume ? "" : name.text();
}

// It may be detached meanwhile.
Task<> follow_device(std::shared_ptr<ServedVolume> served, std::string name) {
  co_await served->follow(name);
}

}  // namespace

AttachedVolumes::AttachedVolumes(EventLoop& loop, OpenVolumes& open, DeviceName array,
                                 DeviceChoice usual, MakeOptions make_options)
    : loop_(&loop),
      open_(&open),
      array_(std::move(array)),
      usual_(std::move(usual)),
      make_options_(std::move(make_options)),
      run_dir_(absolute_path(run_directory())) {}

void AttachedVolumes::hold_recorded() {
  for (const DeviceName& recorded : HostDevice::recorded(array_.array, run_dir_)) {
    if (entries_.contains(recorded.device)) continue;
    const Result<OpenVolumes::Found> found = open_->find_key(recorded.device);
    if (!found) {
      orphans_.push_back(recorded);
      continue;
    }
    // By the name that its link has. If the last daemon died within a rename, follow() ends that.
    if (const auto added = add(*found, recorded.volume); !added) {
      log_error("cannot take over {}: {}", recorded.link(), added.error().message);
    }
  }
}

Task<bool> AttachedVolumes::resume(bool writes_may_be_lost, bool array_read_only) {
  const std::vector<DeviceName> orphans = std::exchange(orphans_, {});
  for (const DeviceName& orphan : orphans) {
    log_error("{} fails from now on: the array has no such volume any more", orphan.link());
    const Status abandoned = co_await abandon(orphan);
    if (!abandoned) log_error("{}", abandoned.error().message);
  }
  TaskGroup resuming(*loop_);
  for (const auto& served : all())
    resuming.start(served->resume(writes_may_be_lost, array_read_only));
  co_await resuming.join();
  const auto first = entries_.find(array_.array);
  const bool resumed = first == entries_.end() || !first->second.served->resume_failed();
  const std::vector<std::string> held = keys();
  for (const std::string& key : held) co_await drop_if_unused(key);
  co_await follow();
  co_return resumed;
}

Result<std::shared_ptr<ServedVolume>> AttachedVolumes::add(const OpenVolumes::Found& found,
                                                           std::string volume) {
  if (entries_.contains(found.key)) return entries_.at(found.key).served;
  // The name becomes a path, and the members may hold any.
  if (const auto valid = parse_volume_name(volume); !valid) return valid.error();
  const OpenedExport hold = open_->open_for_device(found);
  if (!hold) return hold.error();
  AttachOptions options = make_options_(*hold);
  options.name = {array_.array, found.key, array_.uuid, std::move(volume)};
  options.run_dir = run_dir_;
  return entries_[found.key].served =
             std::make_shared<ServedVolume>(*loop_, *hold, std::move(options));
}

// A snapshot is attached to be looked into, so it shows its partitions.
DeviceChoice AttachedVolumes::defaults_for(const OpenVolumes::Found& found) const {
  const VolumeSettings& settings = found.volume.settings;
  const DeviceChoice stored{.sector_size = settings.sector_size,
                            .hide_contents = found.name.mark.empty() &&
                                             settings.notes.contains(backup::kHideContentsKey)};
  return stored.check() ? stored.completed_by(usual_) : usual_;
}

Task<Result<AttachedDevice>> AttachedVolumes::attach(VolumeName name, DeviceChoice choice) {
  if (leaving_) co_return fail(Errc::stopping, "{} is stopping", array_.array);
  const Result<OpenVolumes::Found> found = open_->find(name);
  if (!found) co_return found.error();
  if (const auto added = add(*found, device_volume(name)); !added) co_return added.error();
  Entry& entry = entries_.at(found->key);
  const DeviceChoice defaults = defaults_for(*found);
  ++entry.attaching;
  const Result<AttachedDevice> device = co_await entry.served->attach(choice, defaults);
  --entry.attaching;
  co_await drop_if_unused(found->key);
  co_return device;
}

Task<Status> AttachedVolumes::detach(VolumeName name, bool force) {
  const Result<OpenVolumes::Found> found = open_->find(name);
  if (!found) co_return found.error();
  if (entries_.contains(found->key)) co_return co_await detach_key(found->key, force);
  const DeviceName device{array_.array, found->key, array_.uuid, device_volume(name)};
  if (force) co_return co_await abandon(device);
  co_return Status();
}

Task<Status> AttachedVolumes::detach_key(std::string key, bool force) {
  if (!entries_.contains(key)) co_return Status();
  std::shared_ptr<ServedVolume> served = entries_.at(key).served;
  const Status detached = co_await served->detach(force);
  served.reset();
  co_await drop_if_unused(key);
  co_return detached;
}

Task<Status> AttachedVolumes::abandon(DeviceName name) {
  const auto cut_off = [&] { return HostDevice(name, run_dir_).abandon(); };
  co_return co_await blocking_call(*loop_, cut_off);
}

Task<> AttachedVolumes::drop_if_unused(std::string key) {
  const auto entry = entries_.find(key);
  if (entry == entries_.end() || leaving_) co_return;
  if (entry->second.attaching > 0 || entry->second.served->has_device()) co_return;
  const std::weak_ptr<NbdExport> hold = entry->second.served->hold();
  entries_.erase(entry);
  const Duration limit = loop_->now() + kLongestHangUp;
  while (!hold.expired() && loop_->now() < limit) co_await sleep_for(*loop_, kHangUpInterval);
}

Task<Status> AttachedVolumes::detach_all() {
  const std::vector<std::string> attached = keys();
  for (const std::string& key : attached) {
    if (attached.size() == 1 || !entries_.contains(key)) continue;
    const std::shared_ptr<ServedVolume> served = entries_.at(key).served;
    const Status unused = co_await served->check_unused();
    if (!unused) co_return unused;
  }
  for (const std::string& key : attached) {
    const Status detached = co_await detach_key(key, /*force=*/false);
    if (!detached) co_return detached;
  }
  co_return Status();
}

Task<> AttachedVolumes::leave() {
  leaving_ = true;
  TaskGroup leaving(*loop_);
  for (const auto& served : all()) leaving.start(served->leave());
  co_await leaving.join();
}

Task<> AttachedVolumes::follow() {
  TaskGroup following(*loop_);
  for (const std::string& key : keys()) {
    const Result<OpenVolumes::Found> found = open_->find_key(key);
    if (found) following.start(follow_device(entries_.at(key).served, device_volume(found->name)));
  }
  co_await following.join();
}

Task<Status> AttachedVolumes::check_may_pause() {
  const std::vector<std::shared_ptr<ServedVolume>> devices = all();
  for (const auto& served : devices) {
    const Status may = co_await served->check_may_pause();
    if (!may) co_return may;
  }
  co_return Status();
}

Task<Status> AttachedVolumes::check_apart_from(std::string path) {
  const std::vector<std::shared_ptr<ServedVolume>> devices = all();
  for (const auto& served : devices) {
    const Status apart = co_await served->check_apart_from(path);
    if (!apart) co_return apart;
  }
  co_return Status();
}

const ServedVolume* AttachedVolumes::find(const std::string& key) const {
  const auto entry = entries_.find(key);
  return entry == entries_.end() ? nullptr : entry->second.served.get();
}

std::vector<std::shared_ptr<ServedVolume>> AttachedVolumes::all() const {
  std::vector<std::shared_ptr<ServedVolume>> devices;
  devices.reserve(entries_.size());
  for (const auto& [key, entry] : entries_) devices.push_back(entry.served);
  return devices;
}

std::vector<std::string> AttachedVolumes::keys() const {
  std::vector<std::string> list;
  list.reserve(entries_.size());
  for (const auto& [key, entry] : entries_) list.push_back(key);
  return list;
}

}  // namespace nmraid
