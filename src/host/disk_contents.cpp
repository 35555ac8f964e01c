#include "host/disk_contents.h"

#include <fcntl.h>
#include <strings.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>

#include "devices/transfer.h"
#include "format/label.h"
#include "host/margins.h"
#include "host/probe.h"
#include "os/bounded_call.h"
#include "os/fd.h"

namespace nmraid {
namespace {

// No magic number that libblkid knows lies further from the ends than this.
constexpr uint64_t kHeadSize = 5 * kMiB;
constexpr uint64_t kTailSize = 2 * kMiB;

DiskContents unreadable(const Error& error) {
  return {.read = error, .margins_read = error};
}

class Inspection {
 public:
  Inspection(int file, uint64_t size) : file_(file), size_(size) {}

  DiskContents run() {
    note_superblocks({0, size_}, kMiB + kBlockSize, tail_margin_start(size_) + kMiB);
    std::vector<PartitionTable> tables;
    note_outcome(find_partition_tables(file_, size_, tables));
    // To sectors of the wrong size, a GPT shows only its protective MBR.
    const auto protective = [](const PartitionTable& table) { return table.type == "PMBR"; };
    if (!std::ranges::all_of(tables, protective)) std::erase_if(tables, protective);
    for (const PartitionTable& table : tables) note_table(table);
    return contents_;
  }

 private:
  void note(const std::string& signature, bool new_use) {
    if (contents_.signature.empty()) contents_.signature = signature;
    if (new_use && contents_.new_use.empty()) contents_.new_use = signature;
  }

  void note_outcome(const Status& probed) {
    if (!probed) contents_.read = contents_.margins_read = probed;
  }

  // Before `head` and from `tail` on, nothing is left from before the device became a member.
  void note_superblocks(ByteRange range, uint64_t head, uint64_t tail) {
    std::vector<Superblock> superblocks;
    note_outcome(find_superblocks(file_, range, superblocks));
    for (const Superblock& found : superblocks) {
      note(found.description(), found.magic < head || found.magic >= tail);
    }
  }

  void note_table(const PartitionTable& table) {
    for (const Partition& partition : table.partitions) {
      contents_.partition_starts.push_back(partition.range.offset);
    }
    if (!is_mark(table)) {
      return note("a partition table (" + table.type + ")", !table.partitions.empty());
    }
    contents_.guard_sector_size = table.sector_size;
    // Our partition shows in lsblk, so it may be what somebody formats.
    note_superblocks(table.partitions.front().range, kHeadMargin, tail_margin_start(size_));
  }

  // An admin may give our type to a partition that is a member itself, or copy our table for one.
  bool is_mark(const PartitionTable& table) const {
    if (table.type != "gpt" || table.partitions.size() != 1) return false;
    const Partition& only = table.partitions.front();
    return only.range.offset == kMiB && only.range.end() <= size_ &&
           strcasecmp(only.type.c_str(), kMemberPartitionType) == 0 &&
           only.uuid == partition_uuid(table.uuid) &&
           (has_label(0, kNewestFormat) || !has_label(kMiB, kFirstFormat));
  }

  // Whether a member of at least this format begins at `start`.
  bool has_label(uint64_t start, uint32_t format) const {
    const Buffer block = Buffer::allocate(kBlockSize);
    return std::ranges::any_of(Geometry::label_blocks(size_ - start, format), [&](uint64_t place) {
      const auto offset = static_cast<off_t>(start + place * kBlockSize);
      if (pread(file_, block.data(), kBlockSize, offset) != ssize_t{kBlockSize}) return false;
      const Result<Label> label = decode_label(block);
      return label && label->version >= format && recorded_place(block).value_or(place) == place;
    });
  }

  int file_;
  uint64_t size_;
  DiskContents contents_;
};

DiskContents inspect_local(const std::string& path, uint64_t size) {
  const Fd file(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (!file) return unreadable(errno_error(errno, "cannot open it"));
  // A disk's page cache knows nothing of writes through its partitions.
  for (const uint64_t offset : {uint64_t{0}, tail_margin_start(size)}) {
    posix_fadvise(file.get(), static_cast<off_t>(offset), kHeadSize, POSIX_FADV_DONTNEED);
  }
  return Inspection(file.get(), size).run();
}

// After `piece` could not be read whole: reads its blocks in the margins one by one, and leaves the
// rest as zeros. Only a bad sector under a block of our own cannot hide another program's
// signature.
Task<Status> salvage_margins(EventLoop& loop, std::shared_ptr<Device> device, uint64_t start,
                             Buffer piece, Duration limit) {
  std::fill_n(piece.data(), piece.size(), 0);
  const std::set<uint64_t> ours = blocks_to_keep(*device, kNewestFormat);
  for (uint64_t offset = start; offset < start + piece.size(); offset += kBlockSize) {
    if (offset >= kHeadMargin && offset < tail_margin_start(device->size())) continue;
    const Buffer block = Buffer::allocate(std::min(kBlockSize, start + piece.size() - offset));
    const int error = co_await transfer(loop, device, IoKind::read, offset, block, limit);
    if (error == 0) {
      std::ranges::copy(block.span(), piece.data() + (offset - start));
    } else if (error == ETIMEDOUT || !ours.contains(offset / kBlockSize)) {
      co_return errno_error(error, fmt::format("read at {}", offset));
    }
  }
  co_return Status();
}

// libblkid wants a descriptor, which an NBD member lacks, and gives up at a bad sector. So here it
// gets a sparse copy of the ends.
Task<DiskContents> inspect_copy(EventLoop& loop, std::shared_ptr<Device> device, Duration limit) {
  const uint64_t size = addressable_size(*device);
  const Fd copy(memfd_create("ends", MFD_CLOEXEC));
  if (!copy || ftruncate(copy.get(), static_cast<off_t>(size)) != 0) {
    co_return unreadable(errno_error(errno, "no memory for a copy"));
  }
  Status read;
  Status margins_read;
  bool ntfs = false;
  for (uint64_t offset = 0; offset < size; offset += kMiB) {
    if (offset == kHeadSize && size > kHeadSize + kTailSize) {
      offset = (size - kTailSize) / kMiB * kMiB;
    }
    const Buffer piece = Buffer::allocate(std::min(kMiB, size - offset));
    const int error = co_await transfer(loop, device, IoKind::read, offset, piece, limit);
    if (error != 0) {
      read = errno_error(error, fmt::format("read at {}", offset));
      if (error == ETIMEDOUT) co_return unreadable(read.error());
      if (!margins_read) continue;
      margins_read = co_await salvage_margins(loop, device, offset, piece, limit);
    }
    if (all_zeros(piece.span())) continue;
    if (offset == 0) ntfs = std::equal(piece.data() + 3, piece.data() + 11, "NTFS    ");
    if (pwrite(copy.get(), piece.data(), piece.size(), static_cast<off_t>(offset)) < 0) {
      co_return unreadable(errno_error(errno, "no memory for a copy"));
    }
  }
  DiskContents contents = Inspection(copy.get(), size).run();
  // libblkid also wants its file table, which may lie anywhere.
  if (ntfs) contents.signature = contents.new_use = "a file system (ntfs)";
  if (!read) contents.read = read;
  if (!margins_read) contents.margins_read = margins_read;
  co_return contents;
}

}  // namespace

std::string partition_uuid(std::string member_uuid) {
  if (member_uuid.size() < 16) return {};
  std::swap_ranges(member_uuid.begin(), member_uuid.begin() + 8, member_uuid.end() - 8);
  return member_uuid;
}

Task<DiskContents> inspect_contents(EventLoop& loop, Candidate candidate, Duration limit) {
  if (candidate.device->remote()) co_return co_await inspect_copy(loop, candidate.device, limit);
  const std::function<DiskContents()> inspect = [path = candidate.path,
                                                 size = candidate.device->size()] {
    return inspect_local(path, size);
  };
  const std::optional<DiskContents> direct = co_await bounded_call(loop, limit, inspect);
  if (!direct) co_return unreadable(fail(Errc::timeout, "it does not answer"));
  if (direct->read || !direct->new_use.empty()) co_return *direct;
  DiskContents salvaged = co_await inspect_copy(loop, candidate.device, limit);
  if (salvaged.read) salvaged.read = direct->read;
  co_return salvaged;
}

}  // namespace nmraid
