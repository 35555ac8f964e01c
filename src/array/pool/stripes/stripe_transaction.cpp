#include "array/pool/stripes/stripe_transaction.h"

#include <algorithm>

#include "array/pool/stripes/healthy_patch.h"
#include "array/pool/stripes/stripe_encoder.h"
#include "array/pool/stripes/stripe_repair.h"

namespace nmraid {
namespace {

Error unreadable_map(Store& store, uint64_t stripe) {
  store.halt(fmt::format("no member can read the map for stripe {}", stripe));
  return store.problem();
}

Task<Status> commit(Store& store, StagedChange& staged) {
  staged.leaf = co_await store.map.leaf(staged.change.stripe);
  if (!staged.leaf) co_return unreadable_map(store, staged.change.stripe);
  co_return co_await store.journal.commit(staged);
}

Error no_room() {
  return fail(Errc::no_space, "the storage under a member is full");
}

WriteOutcome wait_for(Obstacle obstacle) {
  return {.obstacle = obstacle};
}

WriteOutcome outcome_of(const Status& status) {
  if (status) return {.committed = true};
  if (status.error().code == Errc::no_space) return wait_for(Obstacle::space);
  return status.error().code == Errc::busy ? wait_for(Obstacle::departure) : WriteOutcome();
}

// The list of lost blocks keeps the absent members in the array.
WriteOutcome hold(Store& store, const Stripe& stripe, const std::vector<uint32_t>& lost) {
  std::vector<MemberId> members = awaited_members(store.roster, stripe);
  if (members.empty() || store.stopped()) return wait_for(Obstacle::departure);
  for (const uint32_t block : lost) store.damage.note_lost(store.range_of(stripe.number, block, 1));
  store.pressure.hold(stripe.number, std::move(members));
  return wait_for(Obstacle::member);
}

// Each strip leaves with its table in front, in as few requests as its blocks allow. False when a
// member had no room.
Task<bool> write_strips(Store& store, const Slot& slot, const Buffer& table, Buffers blocks,
                        Semaphore::Permit turn) {
  const StripeLayout& layout = slot.layout();
  IoBatch batch(store.context.runtime);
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
        store.roster.write_seat(batch, slot.seat(strip), start, run);
        run.clear();
      }
    }
  }
  blocks = {};
  turn.release();
  co_await batch.wait();
  co_return !batch.lacked_room();
}

// In blocks: what a patch reads, and the parity that it computes.
uint64_t memory_for_patch(const Store& store, const Stripe& stripe, uint64_t writes) {
  const StripeLayout& layout = stripe.layout();
  const uint64_t rows = std::min<uint64_t>(writes, layout.rows());
  const bool at_hand = std::ranges::all_of(stripe.slot->group->regions, [&](const Region& region) {
    return store.roster.health(region.seat) == SeatHealth::complete;
  });
  if (!at_hand || !layout.code->systematic()) return 2 * rows * layout.code->elements();
  return writes + 2 * rows * layout.shape.parity * layout.depth + layout.table_pages;
}

Task<WriteOutcome> patch_in_place(Store& store, StripeRef stripe,
                                  const std::vector<BlockWrite>& writes,
                                  std::function<void()> on_durable) {
  auto memory = co_await store.gate.memory(
      stripe->number, memory_for_patch(store, *stripe, writes.size()) * kBlockSize);
  const uint64_t arrivals = store.roster.arrivals();
  const uint64_t departures = store.roster.departures();
  std::optional<Patch> patch;
  {
    const Journal::Hold gathering(store.journal);
    std::vector<StripImage> images;
    patch = co_await patch_healthy_stripe(store, *stripe, writes, images);
    if (!patch) {
      StripeFetch fetch(store, stripe, std::move(images));
      co_await fetch.check_images();
      patch = co_await prepare_patch(store, fetch, writes);
      // Trying a held write again says nothing new about the members.
      if (!store.pressure.held().contains(stripe->number)) fetch.count_errors();
      store.damage.request_repair(stripe->number, fetch.damaged());
    }
  }
  if (patch->incomplete) {
    const bool final = co_await all_members_answer(store, *stripe, arrivals);
    if (!final) co_return hold(store, *stripe, patch->detached);
  }
  patch->departures = departures;
  const StripeLayout& layout = stripe->layout();
  const size_t in_cache =
      layout.code->systematic() ? std::min(writes.size(), patch->writes.size()) : 0;
  memory.keep_only((patch->writes.size() - in_cache + layout.table_pages) * kBlockSize);
  co_return outcome_of(
      co_await commit_patch(store, *stripe, std::move(*patch), std::move(on_durable)));
}

// What a commit says of a patch's table, when that is less than all of it.
std::vector<NewChecksum> changes_to_table(const Store& store, const Stripe& stripe,
                                          const Patch& patch) {
  const Table& old = *stripe.table;
  std::vector<NewChecksum> changed;
  if (store.manifest.format() == 1 || !stripe.layout().table_in_each_half() ||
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

// How a write would best reach the members.
enum class Route : uint8_t {
  discard,   // It leaves nothing but zeros.
  place,     // The stripe has no slot yet.
  relocate,  // It replaces the whole stripe, which a free slot takes in one write.
  patch,     // Where the stripe lies, through the log.
};

// `pinned`: an rw stripe stays where it is while members are away, so that their strips stay valid.
Route choose_route(const std::vector<BlockWrite>& writes, bool whole, bool written, bool pinned) {
  const auto zeros = [](const BlockWrite& write) { return write.bytes.empty(); };
  if ((whole || !written) && std::ranges::all_of(writes, zeros)) return Route::discard;
  if (!written) return Route::place;
  return whole && !pinned ? Route::relocate : Route::patch;
}

// With no table, a stripe can be written only to a new slot, which gives up its other blocks.
Task<bool> may_leave_slot(Store& store, StripeRef stripe, size_t blocks_written,
                          uint64_t arrivals) {
  if (!stripe->slot || blocks_written * kBlockSize >= store.range_of(stripe->number).length) {
    co_return true;
  }
  co_return co_await all_members_answer(store, *stripe, arrivals);
}

Task<Status> write_to_new_slot(Store& store, uint64_t number, Slot slot, bool others_lost,
                               const std::vector<BlockWrite>& writes,
                               std::function<void()> on_durable) {
  const StripeLayout& layout = slot.layout();
  const uint64_t rows = std::min<uint64_t>(writes.size(), layout.rows());
  const uint64_t computed = layout.code->elements() - layout.code->data_elements();
  auto memory = co_await store.gate.memory(number, (rows * computed + 4) * kBlockSize);
  StripeContents contents{Buffers(layout.data_blocks), {}};
  for (const auto& [block, bytes] : writes) contents.blocks[block] = bytes;
  for (uint32_t block = 0; others_lost && block < layout.data_blocks; ++block) {
    const bool written = std::ranges::binary_search(writes, block, {}, &BlockWrite::block);
    if (!written && store.range_of(number, block, 1).length > 0) contents.lost.push_back(block);
  }
  co_return co_await place_stripe(store, number, std::move(slot), std::move(contents),
                                  std::move(memory), std::move(on_durable));
}

}  // namespace

Task<Status> place_stripe(Store& store, uint64_t stripe, Slot slot, StripeContents contents,
                          Semaphore::Permit memory, std::function<void()> on_durable) {
  const StripeLayout& layout = slot.layout();
  Buffers blocks = std::move(contents.blocks);
  blocks.insert(blocks.begin(), layout.first_data_block(), Buffer());
  blocks.resize(layout.all_blocks());
  const auto table = std::make_shared<Table>(Table::empty(layout));
  for (const uint32_t block : contents.lost) table->set_detached(block, true);

  const PinnedStrips pins = pin_strips(store.roster, slot);
  const auto rows = rows_with_contents(layout, pins, block_run(0, layout.rows()), blocks);
  fill_slack(store.context.runtime, layout, pins, rows, blocks);
  const Runtime::Callback encode = [&] {
    encode_rows(layout, pins, rows, blocks, table->checksums);
  };
  TaskGroup encoding(store.context.runtime);
  if (rows.size() * layout.code->elements() >= kBlocksWorthAThread) {
    encoding.start(offload(store.context.runtime, encode));
  } else {
    encode();
  }
  auto turn = co_await store.gate.strip_turn(stripe);
  co_await encoding.join();

  StagedChange staged{.change = {stripe, slot.id(), table->hash(stripe)}, .slot = slot};
  staged.table = table;
  staged.on_durable = [&] {
    store.pressure.note_placed();
    for (const uint32_t block : contents.lost)
      store.damage.note_lost(store.range_of(stripe, block, 1));
    if (on_durable) on_durable();
  };
  const Buffer pages = encode_table(store.context.array(), *table, staged.change.table_hash);
  const bool had_room =
      co_await write_strips(store, slot, pages, std::move(blocks), std::move(turn));
  memory.release();
  if (!had_room && !store.stopped()) {
    store.space.vacate(slot.id());
    co_return no_room();
  }
  co_return co_await commit(store, staged);
}

Task<Status> discard_stripe(Store& store, uint64_t stripe) {
  StagedChange staged{.change = {stripe}};
  staged.leaf = co_await store.map.leaf(stripe);
  if (staged.leaf && !staged.leaf->entry(stripe).written()) co_return store.outcome();
  staged.on_durable = [&] { store.damage.note_whole(store.range_of(stripe)); };
  co_return co_await commit(store, staged);
}

Task<Status> commit_patch(Store& store, const Stripe& stripe, Patch patch,
                          std::function<void()> on_durable) {
  if (patch.table.blank(stripe.layout())) co_return co_await discard_stripe(store, stripe.number);
  StagedChange staged{.slot = stripe.slot};
  staged.change = {stripe.number, stripe.entry.slot, patch.table.hash(stripe.number)};
  staged.change.changed = changes_to_table(store, stripe, patch);
  if (staged.change.changed.empty()) staged.change.table = patch.table;
  staged.table = std::make_shared<const Table>(std::move(patch.table));
  staged.on_durable = [&] {
    for (const uint32_t block : patch.detached) {
      store.damage.note_lost(store.range_of(stripe.number, block, 1));
    }
    if (on_durable) on_durable();
  };
  // Where the old table says zeros, the place holds nothing that the log would have to protect.
  std::vector<BlockWrite> direct;
  staged.overwrites.reserve(patch.writes.size());
  for (BlockWrite& write : patch.writes) {
    const bool unused = stripe.table->checksums[write.block] == Table::kZero;
    (unused ? direct : staged.overwrites).push_back(std::move(write));
  }
  IoBatch batch(store.context.runtime);
  batch.give_up_without_room();
  write_to_homes(store.roster, batch, *stripe.slot, direct);
  co_await batch.wait();
  if (batch.lacked_room() && !store.stopped()) co_return no_room();
  staged.departures = patch.departures;
  if (patch.departures) staged.check_rows = [&] { return check_patched_rows(store, stripe.number); };
  co_return co_await commit(store, staged);
}

Task<WriteOutcome> write_volume_blocks(Store& store, uint64_t number,
                                       std::vector<BlockWrite> writes,
                                       std::function<void()> on_durable) {
  require(std::ranges::is_sorted(writes, {}, &BlockWrite::block), "blocks are written in order");
  const std::function<void()> durable = [&] {
    for (size_t i = 0; i < writes.size() && !store.damage.lost().empty(); ++i) {
      store.damage.note_whole(store.range_of(number, writes[i].block, 1));
    }
    if (on_durable) on_durable();
  };
  // The patches of one sweep share a commit, however long each takes over its reads.
  std::optional<Journal::Hold> gathering(std::in_place, store.journal);
  const LeafRef leaf = co_await store.map.leaf(number);
  if (!leaf) co_return outcome_of(unreadable_map(store, number));
  const bool written = leaf->entry(number).written();
  const bool whole = writes.size() == store.context.geometry().stripe_blocks;
  const auto old_slot = store.space.find(leaf->entry(number).slot);
  const bool pinned = old_slot && !pin_strips(store.roster, *old_slot).kept.empty();
  const Route route = choose_route(writes, whole, written, pinned);
  if (route != Route::patch) gathering.reset();
  if (route == Route::discard) co_return outcome_of(co_await discard_stripe(store, number));

  std::optional<Slot> slot;
  if (route == Route::relocate) {
    slot = store.allocator.allocate(Allocator::Purpose::overwrite);
    // Patching would write it all twice.
    if (!slot && store.pressure.slots_coming_free()) co_return wait_for(Obstacle::commit);
  }
  if (!slot && route != Route::place) {
    const uint64_t arrivals = store.roster.arrivals();
    const StripeRef stripe = co_await store.versions.get(number);
    gathering.reset();
    if (stripe->table) co_return co_await patch_in_place(store, stripe, writes, durable);
    const bool may_leave = co_await may_leave_slot(store, stripe, writes.size(), arrivals);
    if (!may_leave) co_return hold(store, *stripe, block_run(0, stripe->layout().data_blocks));
  }
  if (!slot) slot = store.allocator.allocate(Allocator::Purpose::first_write);
  if (!slot)
    co_return wait_for(store.allocator.met_discards() ? Obstacle::discard : Obstacle::room);

  WritePressure::Placement placement(store.pressure, written);
  const std::function<void()> placed = [&] {
    placement.end();
    durable();
  };
  co_return outcome_of(
      co_await write_to_new_slot(store, number, *slot, written && !whole, writes, placed));
}

}  // namespace nmraid
