// Which disks may be members, judged from folders that are laid out as sysfs is.

#include "devices/block_info.h"

#include "unit/io/scratch.h"

namespace nmraid::test {
namespace {

class DiskKind : public testing::Test {
 protected:
  BlockInfo disk(const std::string& name, unsigned physical, unsigned logical = 512) const {
    std::filesystem::create_directories(sysfs_ / (name + "/queue"));
    sysfs_.write(name + "/queue/physical_block_size", std::to_string(physical));
    sysfs_.write(name + "/queue/logical_block_size", std::to_string(logical));
    return BlockInfo(sysfs_ / name);
  }

  BlockInfo partition(const std::string& name, unsigned start, int misalignment) const {
    std::filesystem::create_directories(sysfs_ / name);
    sysfs_.write(name + "/partition", "1");
    sysfs_.write(name + "/start", std::to_string(start));
    sysfs_.write(name + "/alignment_offset", std::to_string(misalignment));
    return BlockInfo(sysfs_ / name);
  }

  BlockInfo mapped(const std::string& name, const std::vector<BlockInfo>& slaves) const {
    std::filesystem::create_directories(sysfs_ / (name + "/slaves"));
    for (const BlockInfo& slave : slaves) {
      std::filesystem::create_symlink(slave.folder(), sysfs_ / (name + "/slaves/" + slave.name()));
    }
    return disk(name, 16384);
  }

  static bool accepts(const BlockInfo& device) { return bool(check_disk_kind(device, "it")); }
  static bool warns_of(const BlockInfo& device) { return bool(alignment_warning(device, "it")); }

  Scratch sysfs_;
};

TEST_F(DiskKind, LargeSectorsAreAcceptedOnlyWhereTheyCannotTear) {
  EXPECT_TRUE(accepts(disk("sda", 4096)));
  EXPECT_FALSE(accepts(disk("sdb", 16384)));
  EXPECT_TRUE(accepts(disk("nvme0n1", 16384)));
  EXPECT_TRUE(accepts(partition("nvme0n1/nvme0n1p1", 2048, 0)));
  EXPECT_TRUE(accepts(disk("zd16", 131072)));
  EXPECT_FALSE(accepts(disk("nvme1n1", 16384, 16384)));
}

TEST_F(DiskKind, AMappedDeviceIsJudgedByTheDisksBeneathIt) {
  const BlockInfo nvme = disk("nvme0n1", 16384);
  const BlockInfo plain = disk("sda", 4096);
  EXPECT_TRUE(accepts(mapped("dm-0", {nvme, plain})));
  EXPECT_FALSE(accepts(mapped("dm-1", {nvme, disk("sdb", 16384)})));
  EXPECT_FALSE(accepts(mapped("dm-2", {plain})));
}

TEST_F(DiskKind, BlocksThatStraddleSectorsGetAWarning) {
  EXPECT_FALSE(warns_of(disk("sda", 4096)));
  EXPECT_FALSE(warns_of(partition("sda/sda1", 2048, 0)));
  EXPECT_TRUE(warns_of(partition("sda/sda2", 63, 512)));
  // A disk with a jumper that shifts its sectors by one.
  EXPECT_FALSE(warns_of(partition("sda/sda3", 63, 0)));
  EXPECT_TRUE(warns_of(partition("sda/sda4", 2048, -1)));

  disk("sdb", 512);
  EXPECT_TRUE(warns_of(partition("sdb/sdb1", 34, 0)));
  EXPECT_FALSE(warns_of(partition("sdb/sdb2", 40, 0)));

  disk("nvme0n1", 16384);
  EXPECT_FALSE(warns_of(partition("nvme0n1/nvme0n1p1", 40, 12288)));
}

}  // namespace
}  // namespace nmraid::test
