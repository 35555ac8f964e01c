#include "devices/block_info.h"

#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <systemd/sd-device.h>

#include <algorithm>
#include <filesystem>
#include <memory>

#include "base/size.h"
#include "base/text.h"
#include "os/files.h"

namespace nmraid {
namespace {

std::optional<dev_t> block_device_number(const std::string& path) {
  struct stat found{};
  if (stat(path.c_str(), &found) != 0 || !S_ISBLK(found.st_mode)) return {};
  return found.st_rdev;
}

std::string without_blanks(std::string_view text) {
  constexpr std::string_view kBlanks(" \t\n\0", 4);
  const size_t first = text.find_first_not_of(kBlanks);
  if (first == text.npos) return {};
  return std::string(text.substr(first, text.find_last_not_of(kBlanks) + 1 - first));
}

// udev asks the disk itself, also through a USB bridge, and gets its whole name.
std::string udev_property(const BlockInfo& disk, const char* key) {
  sd_device* device = nullptr;
  if (sd_device_new_from_syspath(&device, disk.folder().c_str()) < 0) return {};
  const std::unique_ptr<sd_device, decltype(&sd_device_unref)> owner(device, sd_device_unref);
  const char* value = nullptr;
  return sd_device_get_property_value(device, key, &value) < 0 ? "" : value;
}

// The keys come in lsblk's order. For a SAS disk ID_SERIAL_SHORT is the WWN, not the label's
// number.
std::string serial_number(const BlockInfo& disk) {
  for (const std::string& serial :
       {udev_property(disk, "SCSI_IDENT_SERIAL"), udev_property(disk, "ID_SCSI_SERIAL"),
        udev_property(disk, "ID_SERIAL_SHORT"), disk.text("device/serial"), disk.text("serial")}) {
    if (!serial.empty()) return serial;
  }
  // SCSI's page of the unit serial number has a header of four bytes.
  const Result<std::string> page = read_file(disk.folder() + "/device/vpd_pg80");
  return page && page->size() > 4 ? without_blanks(page->substr(4)) : "";
}

// A link that spells out the model and the serial number is of more use than a bare number.
std::string link_by_id(dev_t number) {
  const std::string folder = "/dev/disk/by-id/";
  std::string bare;
  for (const std::string& name : list_directory(folder)) {
    if (block_device_number(folder + name) != number) continue;
    const bool numeric = name.starts_with("wwn-") || name.starts_with("nvme-eui.") ||
                         name.starts_with("scsi-3") || name.starts_with("nvme-nvme.");
    if (!numeric) return folder + name;
    if (bare.empty()) bare = folder + name;
  }
  return bare;
}

// It is never smaller than the logical one.
uint64_t physical_sector(const BlockInfo& device) {
  return device.disk().number("queue/physical_block_size");
}

// An NVMe drive reports no larger a sector than it writes atomically across a power cut, and a zvol
// never writes in place. A mapped device reports the largest sector of those beneath it.
bool large_sectors_are_safe(const BlockInfo& device) {
  const BlockInfo disk = device.disk();
  if (disk.number("queue/logical_block_size") > kBlockSize) return false;
  if (disk.name().starts_with("nvme") || disk.name().starts_with("zd")) return true;
  std::vector<BlockInfo> large = disk.slaves();
  std::erase_if(large, [](const BlockInfo& slave) { return physical_sector(slave) <= kBlockSize; });
  return !large.empty() && std::ranges::all_of(large, large_sectors_are_safe);
}

}  // namespace

BlockInfo::BlockInfo(dev_t number)
    : folder_(fmt::format("/sys/dev/block/{}:{}", major(number), minor(number))) {}

std::optional<BlockInfo> BlockInfo::at(const std::string& path) {
  const std::optional<dev_t> number = block_device_number(path);
  if (!number) return {};
  return BlockInfo(*number);
}

std::string BlockInfo::text(const std::string& name) const {
  const Result<std::string> contents = read_file(folder_ + "/" + name);
  return contents ? without_blanks(*contents) : "";
}

uint64_t BlockInfo::number(const std::string& name) const {
  return parse_number<uint64_t>(text(name)).value_or(0);
}

std::string BlockInfo::name() const {
  std::error_code gone;
  return std::filesystem::canonical(folder_, gone).filename();
}

std::vector<BlockInfo> BlockInfo::slaves() const {
  std::vector<BlockInfo> found;
  for (const std::string& name : list_directory(folder_ + "/slaves")) {
    found.emplace_back(folder_ + "/slaves/" + name);
  }
  return found;
}

BlockInfo BlockInfo::physical_disk() const {
  const std::vector<BlockInfo> below = disk().slaves();
  return below.size() == 1 ? below[0].physical_disk() : disk();
}

DiskIdentity identify_disk(const std::string& path) {
  const std::optional<dev_t> number = block_device_number(path);
  if (!number) return {};
  const BlockInfo disk = BlockInfo(*number).physical_disk();
  std::string model = udev_property(disk, "ID_MODEL");
  if (model.empty()) model = disk.text("device/model");
  return {model, serial_number(disk), link_by_id(*number)};
}

Status check_disk_kind(const BlockInfo& device, const std::string& path) {
  const BlockInfo disk = device.disk();
  if (const std::string zoned = disk.text("queue/zoned"); !zoned.empty() && zoned != "none") {
    return fail(Errc::unsupported,
                "{} is a zoned disk ({}), which is made for writing in sequence, and nmraid writes "
                "blocks in place",
                path, zoned);
  }
  if (const uint64_t sector = physical_sector(disk);
      sector > kBlockSize && !large_sectors_are_safe(disk)) {
    return fail(Errc::unsupported,
                "{} has sectors of {}, so a power cut during a write of 4 KiB can damage the "
                "blocks beside it",
                path, format_size(sector));
  }
  return {};
}

std::optional<std::string> alignment_warning(const BlockInfo& device, const std::string& path) {
  // The kernel knows only of the sectors that a disk admits to, and USB bridges often hide them.
  const uint64_t offset = physical_sector(device) < kBlockSize ? device.number("start") * 512 : 0;
  // The device mapper writes -1 if its parts disagree.
  const bool aligned = (offset + device.number("alignment_offset")) % kBlockSize == 0 &&
                       device.text("alignment_offset") != "-1";
  if (aligned) return {};
  return fmt::format(
      "{} does not begin at a multiple of 4 KiB on its disk. With sectors of 4 KiB, as most disks "
      "have, writes are then slow, and a power cut can damage the blocks beside them. Replace it "
      "with a partition that begins at a multiple of 1 MiB",
      path);
}

bool takes_partition_table(const std::string& path) {
  const std::optional<BlockInfo> device = BlockInfo::at(path);
  if (!device || device->is_partition()) return false;
  // kpartx maps the partitions of a multipath disk, and those maps would hold the disk busy.
  const std::string mapping = device->text("dm/uuid");
  return !mapping.starts_with("mpath-") && !mapping.starts_with("part");
}

}  // namespace nmraid
