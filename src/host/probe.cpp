#include "host/probe.h"

#include <blkid.h>

#include <memory>

#include "base/text.h"

namespace nmraid {
namespace {

// libblkid gives partitions in these, whatever the table counts in.
constexpr uint64_t kBlkidSector = 512;

class BlkidProbe {
 public:
  BlkidProbe(int file, ByteRange range) {
    usable_ = probe_ && blkid_probe_set_device(get(), file, static_cast<blkid_loff_t>(range.offset),
                                               static_cast<blkid_loff_t>(range.length)) == 0;
  }

  bool usable() const { return usable_; }
  blkid_probe get() const { return probe_.get(); }

  std::string value(const char* name) const {
    const char* found = nullptr;
    return blkid_probe_lookup_value(get(), name, &found, nullptr) == 0 ? found : "";
  }

 private:
  std::unique_ptr<blkid_struct_probe, void (*)(blkid_probe)> probe_{blkid_new_probe(),
                                                                    blkid_free_probe};
  bool usable_ = false;
};

Error probe_failed() {
  return fail(Errc::io, "libblkid cannot read all of it");
}

std::string text_of(const char* text) {
  return text == nullptr ? "" : text;
}

PartitionTable table_in(const BlkidProbe& probe, unsigned sector_size) {
  PartitionTable table{probe.value("PTTYPE"), probe.value("PTUUID"), sector_size, {}};
  blkid_partlist list = blkid_probe_get_partitions(probe.get());
  const int count = list == nullptr ? 0 : blkid_partlist_numof_partitions(list);
  for (int i = 0; i < count; ++i) {
    blkid_partition partition = blkid_partlist_get_partition(list, i);
    table.partitions.push_back(
        {{static_cast<uint64_t>(blkid_partition_get_start(partition)) * kBlkidSector,
          static_cast<uint64_t>(blkid_partition_get_size(partition)) * kBlkidSector},
         text_of(blkid_partition_get_type_string(partition)),
         text_of(blkid_partition_get_uuid(partition))});
  }
  return table;
}

}  // namespace

std::string Superblock::description() const {
  return fmt::format("{} ({})", mountable ? "a file system" : "data", type);
}

Status find_superblocks(int file, ByteRange range, std::vector<Superblock>& found) {
  const BlkidProbe probe(file, range);
  if (!probe.usable()) return probe_failed();
  blkid_probe_set_superblocks_flags(probe.get(), BLKID_SUBLKS_TYPE | BLKID_SUBLKS_USAGE |
                                                     BLKID_SUBLKS_MAGIC | BLKID_SUBLKS_BADCSUM);
  int result = 0;
  while ((result = blkid_do_probe(probe.get())) == 0) {
    found.push_back(
        {probe.value("TYPE"), probe.value("USAGE") == "filesystem",
         range.offset + parse_number<uint64_t>(probe.value("SBMAGIC_OFFSET")).value_or(0)});
  }
  return result < 0 ? Status(probe_failed()) : Status();
}

Status find_partition_tables(int file, uint64_t size, std::vector<PartitionTable>& found) {
  Status status;
  for (unsigned sector_size = 512; sector_size <= kBlockSize; sector_size *= 2) {
    const BlkidProbe probe(file, {0, size});
    if (!probe.usable()) return probe_failed();
    blkid_probe_set_sectorsize(probe.get(), sector_size);
    blkid_probe_enable_superblocks(probe.get(), 0);
    blkid_probe_enable_partitions(probe.get(), 1);
    blkid_probe_set_partitions_flags(probe.get(), BLKID_PARTS_FORCE_GPT);
    const int result = blkid_do_probe(probe.get());
    if (result == 0) found.push_back(table_in(probe, sector_size));
    if (result < 0) status = probe_failed();
  }
  return status;
}

}  // namespace nmraid
