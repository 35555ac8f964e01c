// Parity that matches its checksum and disagrees with the data, as bad memory would leave it. No
// fault of a disk makes that, so the simulator never meets it.

#include <gtest/gtest.h>

#include "base/checksum.h"
#include "format/table.h"
#include "sim/editor.h"
#include "sim/report.h"
#include "sim/rig.h"

namespace nmraid::sim {
namespace {

// Gives a block of stripe 0 another checksum, in every copy of its table.
void record_checksum(const Machine& machine, const StripeLayout& layout, uint32_t block,
                     uint32_t checksum) {
  Editor editor(machine);
  const Uuid array = editor.label().array;
  editor.edit_first_leaf([&](const Buffer& leaf) {
    LeafEntries entries = decode_leaf(leaf);
    const uint64_t old_hash = entries[0].table_hash;
    for (Disk* disk : machine.disks()) {
      for (const uint64_t place : disk->medium.blocks()) {
        const Buffer page = Editor::read(*disk, place);
        if (!is_table_page(page, array, 0, old_hash)) continue;
        Table table = decode_table(layout, {page}).value();
        table.checksums.at(block) = checksum;
        entries[0].table_hash = table.hash(0);
        Editor::put(*disk, place, encode_table(array, table, entries[0].table_hash));
      }
    }
    return encode_leaf(array, 0, entries);
  });
}

// Spoils the last parity block of the volume's first row.
void spoil_parity(Machine& machine, const Shape& shape, const std::vector<RowBlock>& row) {
  demand_success(machine.stop(), "stop");
  const StripeLayout layout(Editor(machine).label().geometry, shape);
  const Buffer wrong = Buffer::allocate(kBlockSize);
  Random(1).fill(wrong.span());
  Editor::put(*machine.find(row.back().path), row.back().offset / kBlockSize, wrong);
  record_checksum(machine, layout, layout.block_of(0, layout.code->stored_elements() - 1),
                  block_checksum(wrong.data()));
  demand_success(machine.start(), "start");
}

// Returns the numbers of damaged and of repaired blocks.
std::pair<uint64_t, uint64_t> scrub(Rig& rig, bool dry_run) {
  demand_success(rig.machine.clock.run("scrub", rig.engine().scrub(dry_run)), "scrub");
  rig.wait_for_jobs();
  const ScrubRecord found = rig.engine().status().last_scrub;
  return {found.damaged_blocks, found.repaired_blocks};
}

TEST(WrongParity, IsFoundAndRewrittenByAScrub) {
  using Found = std::pair<uint64_t, uint64_t>;
  for (const Shape& shape : {Shape{CodeKind::rs, 3, 2}, Shape{CodeKind::xor_array, 2, 2},
                             Shape{CodeKind::rw, 2, 3, 1}}) {
    SCOPED_TRACE(to_string(shape));
    Rig rig({.shape = shape,
             .size = 192 * kKiB,
             .memory = 2 * kMiB,
             .strip_size = 8 * kKiB,
             .member_size = 16 * kMiB});
    rig.run({.writes = true, .request = 8 * kKiB});
    const auto row = rig.machine.clock.run("locate", rig.engine().locate(0));
    ASSERT_TRUE(row);
    spoil_parity(rig.machine, shape, *row);
    EXPECT_EQ(scrub(rig, true), Found(1, 0));
    EXPECT_EQ(scrub(rig, false), Found(1, 1));
    EXPECT_EQ(scrub(rig, true), Found(0, 0));

    // Without the first strips, a read needs the last.
    ASSERT_TRUE(rig.machine.stop());
    const size_t depth = row->size() / shape.width();
    for (size_t strip = 0; strip < shape.tolerance(); ++strip) {
      rig.machine.find(row->at(strip * depth).path)->plugged_in = false;
    }
    rig.machine.options.read_only = true;
    ASSERT_TRUE(rig.machine.start());
    rig.run({.request = 8 * kKiB});
  }
}

}  // namespace
}  // namespace nmraid::sim
