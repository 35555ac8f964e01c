// The part of StripeTransaction that turns a step into a change for the journal.
//
// Invariant: it writes only to a free slot, or to a home that the table says holds nothing. So what
// it has written means nothing until the commit.

#include "array/pool/stripes/stripe_encoder.h"
#include "array/pool/stripes/stripe_transaction.h"

namespace nmraid {

namespace {

// Each strip leaves with its table in front, in as few requests as its blocks allow. False when a
// member had no room.
Task<bool> write_strips(Runtime& runtime, const Roster& roster, const Slot& slot,
                        const Buffer& table, Buffers blocks, Semaphore::Permit turn) {
  const StripeLayout& layout = slot.layout();
  IoBatch batch(runtime);
  batch.give_up_without_room();
  for (uint32_t strip = 0; strip < layout.width(); ++strip) {
    Buffers run = table_blocks_of(layout, table, strip);
    uint64_t start = slot.strip_start(strip);
    const uint32_t end = (strip + 1) * layout.height;
    for (uint32_t block = strip * layout.height; block <= end; ++block) {
      if (block < end && !blocks[block].empty()) {
        if (run.empty()) start = slot.home(block);
        append(run, blocks[block]);
      } else if (!run.empty()) {
        roster.write_seat(batch, slot.seat(strip), start, run);
        run.clear();
      }
    }
  }
  blocks = {};
  turn.release();
  co_await batch.wait();
  co_return !batch.lacked_room();
}

// What a commit says of a patch's table, when that is less than all of it.
std::vector<NewChecksum> changes_to_table(uint32_t format, const Stripe& stripe,
                                          const Patch& patch) {
  const Table& old = *stripe.table;
  std::vector<NewChecksum> changed;
  if (format == 1 || !stripe.layout().table_in_each_half() ||
      old.detached_bits != patch.table.detached_bits) {
    return changed;
  }
  auto write = patch.writes.begin();
  for (uint32_t block = 0; block < old.checksums.size(); ++block) {
    const bool written = write != patch.writes.end() && write->block == block;
    if (written) ++write;
    const uint32_t checksum = patch.table.checksums[block];
    if (written || checksum != old.checksums[block]) changed.push_back({block, checksum});
  }
  if (changed.size() * 2 >= old.checksums.size()) changed.clear();
  return changed;
}

}  // namespace

Task<bool> StripeTransaction::stage_placement(Step& step, StagedChange& staged) {
  Runtime& runtime = parts_.context.runtime;
  const Slot& slot = *step.slot;
  const StripeLayout& layout = slot.layout();
  require(step.contents.blocks.size() == layout.data_blocks, "a stripe is placed whole");
  Buffers blocks = std::move(step.contents.blocks);
  blocks.insert(blocks.begin(), layout.first_data_block(), Buffer());
  blocks.resize(layout.all_blocks());
  const auto table = std::make_shared<Table>(Table::empty(layout));
  for (const uint32_t block : step.contents.lost) table->set_detached(block, true);

  const PinnedStrips pins = pin_strips(parts_.roster, slot);
  const auto rows = rows_with_contents(layout, pins, block_run(0, layout.rows()), blocks);
  fill_slack(runtime, layout, pins, rows, blocks);
  const Runtime::Callback encode = [&] {
    encode_rows(layout, pins, rows, blocks, table->checksums);
  };
  TaskGroup encoding(runtime);
  if (rows.size() * layout.code->elements() >= kBlocksWorthAThread) {
    encoding.start(offload(runtime, encode));
  } else {
    encode();
  }
  auto turn = co_await parts_.gate.strip_turn(step.number);
  co_await encoding.join();

  staged.change = {step.number, slot.id(), table->hash(step.number)};
  staged.slot = slot;
  staged.table = table;
  const Buffer pages = encode_table(parts_.context.array(), *table, staged.change.table_hash);
  step.slot_written = true;
  co_return co_await write_strips(runtime, parts_.roster, slot, pages, std::move(blocks),
                                  std::move(turn));
}

Task<bool> StripeTransaction::stage_patch(Step& step, StagedChange& staged) {
  const Stripe& stripe = *step.stripe;
  Patch& patch = *step.patch;
  require(patch.table.fits(stripe.layout()), "a patch keeps its stripe's shape");
  staged.slot = stripe.slot;
  staged.change = {stripe.number, stripe.entry.slot, patch.table.hash(stripe.number)};
  staged.change.changed = changes_to_table(parts_.manifest.format(), stripe, patch);
  if (staged.change.changed.empty()) staged.change.table = patch.table;
  staged.table = std::make_shared<const Table>(std::move(patch.table));
  staged.departures = patch.departures;
  if (patch.departures)
    staged.check_rows = [this, &stripe] { return parts_.reader.check_patched_rows(stripe.number); };

  // Where the old table says zeros, the place holds nothing that the redo log would have to
  // protect.
  std::vector<BlockWrite> direct;
  staged.overwrites.reserve(patch.writes.size());
  for (BlockWrite& write : patch.writes) {
    const bool unused = stripe.table->checksums[write.block] == Table::kZero;
    (unused ? direct : staged.overwrites).push_back(std::move(write));
  }
  IoBatch batch(parts_.context.runtime);
  batch.give_up_without_room();
  write_to_homes(parts_.roster, batch, *stripe.slot, direct);
  co_await batch.wait();
  co_return !batch.lacked_room();
}

}  // namespace nmraid
