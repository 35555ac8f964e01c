#include "host/guard_table.h"

#include <libfdisk.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>

#include "devices/block_info.h"
#include "devices/member_opener.h"
#include "devices/transfer.h"
#include "format/label.h"
#include "host/disk_contents.h"
#include "host/margins.h"
#include "os/fd.h"

namespace nmraid {
namespace {

constexpr Duration kGuardTimeout = std::chrono::seconds(30);
// At each end: room for the MBR, the header and 128 entries, with any size of sector.
constexpr uint64_t kTableSize = 24 * kKiB;
constexpr size_t kLongestPartitionName = 36;

struct TablePiece {
  uint64_t offset = 0;
  Buffer bytes;
};

template <typename Object>
using FdiskOwner = std::unique_ptr<Object, void (*)(Object*)>;

bool add_member_partition(fdisk_context* disk, const std::string& array_name,
                          const std::string& member_uuid) {
  const uint64_t sectors_per_mib = kMiB / fdisk_get_sector_size(disk);
  const uint64_t whole_mibs = fdisk_get_nsectors(disk) / sectors_per_mib;
  const std::string name = ("nmraid-" + array_name).substr(0, kLongestPartitionName);
  const FdiskOwner<fdisk_partition> partition(fdisk_new_partition(), fdisk_unref_partition);
  const FdiskOwner<fdisk_parttype> type(fdisk_new_unknown_parttype(0, kMemberPartitionType),
                                        fdisk_unref_parttype);
  return partition && type && fdisk_partition_set_partno(partition.get(), 0) == 0 &&
         fdisk_partition_set_start(partition.get(), sectors_per_mib) == 0 &&
         fdisk_partition_set_size(partition.get(), (whole_mibs - 2) * sectors_per_mib) == 0 &&
         fdisk_partition_set_type(partition.get(), type.get()) == 0 &&
         fdisk_partition_set_name(partition.get(), name.c_str()) == 0 &&
         fdisk_partition_set_uuid(partition.get(), partition_uuid(member_uuid).c_str()) == 0 &&
         fdisk_add_partition(disk, partition.get(), nullptr) == 0;
}

// libfdisk wants a descriptor, so it partitions a sparse file of the member's size.
Result<std::vector<TablePiece>> make_table(const Device& device, unsigned sector_size,
                                           const std::string& array_name,
                                           const std::string& member_uuid) {
  const uint64_t size = addressable_size(device) / sector_size * sector_size;
  const Fd file(memfd_create("table", MFD_CLOEXEC));
  if (!file || ftruncate(file.get(), static_cast<off_t>(size)) != 0) {
    return errno_error(errno, "no memory for the table");
  }
  const FdiskOwner<fdisk_context> disk(fdisk_new_context(), fdisk_unref_context);
  const bool made = disk && fdisk_disable_dialogs(disk.get(), 1) == 0 &&
                    fdisk_save_user_sector_size(disk.get(), sector_size, sector_size) == 0 &&
                    fdisk_assign_device_by_fd(disk.get(), file.get(), "table", 0) == 0 &&
                    fdisk_create_disklabel(disk.get(), "gpt") == 0 &&
                    fdisk_set_disklabel_id_from_string(disk.get(), member_uuid.c_str()) == 0 &&
                    add_member_partition(disk.get(), array_name, member_uuid) &&
                    fdisk_write_disklabel(disk.get()) == 0;
  if (disk) fdisk_deassign_device(disk.get(), 1);
  if (!made) return fail(Errc::io, "libfdisk cannot make the table");
  const uint64_t backup = (size - kTableSize) / kBlockSize * kBlockSize;
  std::vector<TablePiece> pieces = {{backup, Buffer::allocate(size - backup)},
                                    {0, Buffer::allocate(kTableSize)}};
  for (const auto& [offset, bytes] : pieces) {
    if (pread(file.get(), bytes.data(), bytes.size(), static_cast<off_t>(offset)) < 0) {
      return errno_error(errno, "no memory for the table");
    }
  }
  return pieces;
}

Task<bool> has_table(EventLoop& loop, std::shared_ptr<Device> device,
                     std::vector<TablePiece> table) {
  for (const TablePiece& piece : table) {
    const Buffer found = Buffer::allocate(piece.bytes.size());
    const int error =
        co_await transfer(loop, device, IoKind::read, piece.offset, found, kGuardTimeout);
    if (error != 0 || !std::ranges::equal(found.span(), piece.bytes.span())) co_return false;
  }
  co_return true;
}

}  // namespace

bool takes_guard_table(const std::string& path) {
  return is_nbd_uri(path) || takes_partition_table(path);
}

Task<Status> write_guard_table(EventLoop& loop, Candidate member, std::string array_name,
                               std::string member_uuid) {
  const Device& device = *member.device;
  auto table = make_table(device, device.sector_size(), array_name, member_uuid);
  if (!table) co_return table.error();
  bool guarded = co_await has_table(loop, member.device, *table);
  if (guarded) co_return Status();
  const DiskContents contents = co_await inspect_contents(loop, member);
  if (!contents.margins_read) co_return contents.margins_read;
  if (!contents.new_use.empty()) co_return fail(Errc::refused, "it holds {}", contents.new_use);
  // A server need not tell its disk's sector size. A table that was written on its host does.
  if (device.remote() && contents.guard_sector_size > device.sector_size()) {
    table = make_table(device, *contents.guard_sector_size, array_name, member_uuid);
    if (!table) co_return table.error();
    guarded = co_await has_table(loop, member.device, *table);
    if (guarded) co_return Status();
  }
  // What an earlier partition left there would show through ours, and might be mounted.
  int error = co_await clear_margins(loop, member.device, kNewestFormat);
  for (const TablePiece& piece : *table) {
    if (error != 0) break;
    error = co_await transfer(loop, member.device, IoKind::write, piece.offset, piece.bytes,
                              kGuardTimeout);
  }
  if (error != 0) co_return errno_error(error, "cannot write");
  co_return Status();
}

}  // namespace nmraid
