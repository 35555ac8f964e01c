#include "attach/host_device.h"

#include <unistd.h>

#include <cerrno>
#include <chrono>
#include <fstream>
#include <thread>

#include "attach/block_node.h"
#include "attach/fuse_loop.h"
#include "attach/kernel_nbd.h"
#include "attach/tuning.h"
#include "base/log.h"
#include "os/files.h"
#include "ublk/control.h"

namespace nmraid {
namespace {

constexpr const char* kFuseNotice =
    "this kernel has no nbd driver, so the device goes through nbdfuse and a loop device: it is "
    "slower, keeps its size until attached again, and fails if the daemon restarts";

constexpr std::string_view kRecordEnding = ".attached";

// The kernel lets go of a device a moment after its last close.
void await_removal(const std::string& label) {
  for (int attempt = 0; attempt < 200 && block_node::find(label); ++attempt) {
    std::this_thread::sleep_for(std::chrono::milliseconds(10));
  }
}

}  // namespace

HostDevice::HostDevice(const DeviceName& name, const std::string& run_dir)
    : name_(name),
      label_(fmt::format("nmraid:{}:{}", name.device, name.uuid)),
      link_(name.link()),
      record_(fmt::format("{}/{}{}", run_dir, name.device, kRecordEnding)) {}

std::vector<DeviceName> HostDevice::recorded(const std::string& array, const std::string& run_dir) {
  std::vector<DeviceName> names;
  for (const std::string& file : list_directory(run_dir)) {
    if (!file.ends_with(kRecordEnding)) continue;
    DeviceName name{.array = array, .device = file.substr(0, file.size() - kRecordEnding.size())};
    if (name.device.starts_with(array + '+')) {
      name.volume = HostDevice(name, run_dir).read_record().value_or(Record()).volume;
    }
    if (name.device == array || !name.volume.empty()) names.push_back(name);
  }
  return names;
}

std::optional<HostDevice::Record> HostDevice::read_record() const {
  Record record;
  std::ifstream file(record_);
  if (!std::getline(file, record.label) || !record.label.starts_with("nmraid:")) return {};
  // Release 1.0 wrote only the label.
  if (!(file >> record.choice.driver >> record.choice.sector_size) || !record.choice.check()) {
    record.choice = {"nbd", kBlockSize};
  }
  // Release 1.1 wrote no more.
  file >> record.choice.hide_contents >> record.volume;
  return record;
}

Result<HostDevice::Legacy> HostDevice::inherit(bool writes_may_be_lost, bool read_only) const {
  const std::optional<Record> record = read_record();
  if (!record) return Legacy{};
  const bool same_array = record->label == label_;
  const std::optional<std::string> node = block_node::find(record->label);
  if (!node && !same_array) return Legacy{};
  if (!node || (same_array && block_node::is_loop(*node))) return Legacy{.wanted = record->choice};

  if (!same_array || (writes_may_be_lost && !name_.is_snapshot())) {
    forget();
    if (Status cut = cut_off(*node); !cut) return cut.error();
    if (!same_array) return fail(Errc::gone, "cut off {}: another array had this name", *node);
    return fail(Errc::io,
                "the last daemon died with writes that it had acknowledged, so {} now fails every "
                "request; unmount it, run 'nmraid attach {}', and check the file system",
                *node, name_.title());
  }
  if (read_only && !block_node::is_read_only(*node)) {
    return fail(Errc::read_only, "{} keeps waiting, because the array started read-only", *node);
  }
  return Legacy{.wanted = record->choice, .waiting_node = node};
}

bool HostDevice::waits() const {
  const std::optional<std::string> node = block_node::find(label_);
  return read_record() && node && !block_node::is_loop(*node);
}

Status HostDevice::abandon() const {
  const std::optional<Record> record = read_record();
  const std::optional<std::string> node = record ? block_node::find(record->label) : std::nullopt;
  Status cut = node ? cut_off(*node) : Status();
  if (cut) forget();
  return cut;
}

// Two devices for one volume would let it be mounted twice.
Status HostDevice::make_way() const {
  if (const std::optional<std::string> old = block_node::find(label_)) {
    if (Result<Fd> claim = block_node::claim(*old); !claim) {
      return fail(claim.error().code, "the volume's last device is dead, but {}",
                  claim.error().message);
    }
    if (Status cut = cut_off(*old); !cut) return cut;
    await_removal(label_);
  }
  const std::optional<std::string> namesake = find_namesake();
  if (!namesake) return {};
  const char* way = block_node::is_ublk(*namesake)   ? "add --force to 'nmraid detach' for"
                    : block_node::is_loop(*namesake) ? "run 'losetup -d' on"
                                                     : "run 'nbd-client -d' on";
  return fail(Errc::busy, "{} is taken by {}; detach that array, or if its daemon is gone, {} it",
              name_.volume.empty() ? link_ : "/dev/nmvol/" + name_.array, *namesake, way);
}

// Any volume of another array with this name could be renamed to our link.
std::optional<std::string> HostDevice::find_namesake() const {
  for (const auto& [node, label] : block_node::labelled()) {
    const bool foreign_volume = label.starts_with(fmt::format("nmraid:{}+", name_.array)) &&
                                label.find(':' + name_.uuid) == std::string::npos;
    if (label.starts_with(fmt::format("nmraid:{}:", name_.device)) ||
        (foreign_volume && !name_.volume.empty())) {
      return node;
    }
  }
  return std::nullopt;
}

// A snapshot has the UUIDs of its volume's file systems and LVM, and must not take their place.
Status HostDevice::tell_udev(const DeviceChoice& choice) const {
  std::string lines;
  if (!name_.volume.empty()) lines += fmt::format("NMRAID_VOLUME={}\n", name_.title());
  if (choice.hide_contents || name_.is_snapshot()) lines += "NMRAID_UNSCANNED=1\n";
  if (!lines.empty()) return block_node::put_properties(name_.device, lines);
  block_node::remove_properties(name_.device);
  return {};
}

Result<AttachedDevice> HostDevice::publish_new(const std::string& node, const DeviceChoice& choice,
                                               const DeviceSpec& spec) const {
  tune_queue(node, spec);
  block_node::find_partitions(node);
  if (choice.hide_contents) block_node::drop_partitions(node);
  Result<AttachedDevice> device = publish(node, choice);
  if (!device) {
    forget();
    if (Status cut = cut_off(node); !cut) log_warning("{}", cut.error().message);
  }
  return device;
}

Result<AttachedDevice> HostDevice::publish(const std::string& node,
                                           const DeviceChoice& choice) const {
  const std::string draft = record_ + ".new";
  const std::string text = fmt::format("{}\n{} {}\n{:d} {}\n", label_, choice.driver,
                                       choice.sector_size, choice.hide_contents, name_.volume);
  if (!(std::ofstream(draft) << text << std::flush) ||
      rename(draft.c_str(), record_.c_str()) != 0) {
    return errno_error(errno, "cannot write " + record_);
  }
  if (Status told = tell_udev(choice); !told) return told.error();
  if (Status linked = block_node::publish(node, link_); !linked) return linked.error();
  const bool fuse = block_node::is_loop(node);
  return AttachedDevice{.path = link_,
                        .node = node,
                        .driver = fuse ? "nbdfuse" : choice.driver,
                        .can_wait = !fuse,
                        .size = block_node::size(node),
                        .sector_size = choice.sector_size,
                        .read_only = block_node::is_read_only(node),
                        .hide_contents = choice.hide_contents,
                        .notice = fuse ? kFuseNotice : ""};
}

Status HostDevice::remove(const std::string& node) const {
  // Somebody may have removed the device by hand, and its number may be another's by now.
  if (block_node::find(label_) != node) return {};
  {
    const Result<Fd> claim = block_node::claim(node);
    if (!claim) return claim.error();
    if (Status flushed = block_node::flush(node); !flushed)
      log_warning("{}", flushed.error().message);
    if (Status cut = cut_off(node); !cut) return cut;
  }
  await_removal(label_);
  return {};
}

Status HostDevice::cut_off(const std::string& node) const {
  const std::string label_file = block_node::label_file(node);
  Status cut = block_node::is_loop(node)   ? fuse_loop::disconnect(node)
               : block_node::is_ublk(node) ? ublk::remove(node)
                                           : kernel_nbd::disconnect(node);
  if (!cut) return cut;
  block_node::unpublish(node, link_);
  unlink(label_file.c_str());
  block_node::remove_properties(name_.device);
  return {};
}

void HostDevice::forget() const {
  unlink(record_.c_str());
}

}  // namespace nmraid
