#include "host/volume_contents.h"

#include <endian.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>

#include "host/probe.h"
#include "os/fd.h"
#include "os/files.h"

namespace nmraid {
namespace {

// Reaches the superblock of a first partition at 1 MiB.
constexpr uint64_t kVolumeHead = 2 * kMiB;

template <typename Number>
Number number_at(int file, off_t offset) {
  Number number = 0;
  return pread(file, &number, sizeof(number), offset) < 0 ? 0 : number;
}

uint64_t bytes_in(uint64_t blocks, uint64_t block_size) {
  return block_size != 0 && blocks > UINT64_MAX / block_size ? UINT64_MAX : blocks * block_size;
}

// libblkid names a file system, but tells its size only from version 2.39 on.
std::optional<uint64_t> file_system_size(int file, const std::string& type) {
  if (type == "xfs") {
    return bytes_in(be64toh(number_at<uint64_t>(file, 8)), be32toh(number_at<uint32_t>(file, 4)));
  }
  if (!type.starts_with("ext")) return {};
  const auto field = [file](off_t offset) -> uint64_t {
    return le32toh(number_at<uint32_t>(file, 1024 + offset));
  };
  const bool has_64_bits = (field(0x60) & 0x80) != 0;
  const uint64_t blocks = field(0x04) | (has_64_bits ? field(0x150) << 32 : 0);
  return bytes_in(blocks, kKiB << std::min<uint64_t>(field(0x18), 32));
}

uint64_t end_of(const PartitionTable& table) {
  uint64_t end = 0;
  for (const Partition& partition : table.partitions) end = std::max(end, partition.range.end());
  return end;
}

bool leads_to_a_superblock(int file, const PartitionTable& table) {
  return std::ranges::any_of(table.partitions, [file](const Partition& partition) {
    std::vector<Superblock> found;
    return find_superblocks(file, partition.range, found) && !found.empty();
  });
}

// An MBR does not say how large its sectors are. The right size leads to a superblock. Without one,
// it is safest to take the largest with which the partitions fit the volume.
uint64_t end_of_partitions(int file, uint64_t size, const std::vector<PartitionTable>& tables) {
  uint64_t end = 0;
  for (const PartitionTable& table : tables) {
    // The volume is served with no other size.
    if (table.sector_size != 512 && table.sector_size != kBlockSize) continue;
    if (end != 0 && end_of(table) > size) break;
    end = std::max(end, end_of(table));
    if (leads_to_a_superblock(file, table)) break;
  }
  return end;
}

Result<std::optional<Occupant>> occupant_of(const Buffers& head, uint64_t size) {
  const Fd copy(memfd_create("head", MFD_CLOEXEC));
  if (!copy || ftruncate(copy.get(), static_cast<off_t>(size)) != 0) {
    return errno_error(errno, "no memory for a copy");
  }
  for (const Buffer& piece : head) {
    const std::string_view bytes(reinterpret_cast<const char*>(piece.data()), piece.size());
    if (const Status kept = write_all(copy.get(), bytes, "a copy"); !kept) return kept.error();
  }
  std::vector<Superblock> superblocks;
  std::vector<PartitionTable> tables;
  Status probed = find_superblocks(copy.get(), {0, size}, superblocks);
  if (probed) probed = find_partition_tables(copy.get(), size, tables);
  if (!probed) return probed.error();
  Occupant furthest{"a partition", end_of_partitions(copy.get(), size, tables)};
  for (const Superblock& superblock : superblocks) {
    const uint64_t end = file_system_size(copy.get(), superblock.type).value_or(0);
    if (end > furthest.end) furthest = {superblock.description(), end};
  }
  return furthest.end == 0 ? std::nullopt : std::optional(furthest);
}

}  // namespace

Task<Result<std::optional<Occupant>>> furthest_occupant(EventLoop& loop, Volume& volume) {
  const uint64_t size = volume.size();
  const ByteRange start{0, std::min(size, kVolumeHead)};
  const Result<Buffers> head = co_await volume.read(start);
  if (!head) co_return head.error();
  Result<std::optional<Occupant>> occupant = Error();
  const Runtime::Callback probe = [&] { occupant = occupant_of(*head, size); };
  co_await loop.run_blocking(probe);
  co_return occupant;
}

}  // namespace nmraid
