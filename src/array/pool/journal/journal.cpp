// A commit, shared by all transactions that wait:
//   1. Write the blocks that overwrite others to the log. Flush every member.
//   2. Write the header to every member. Flush again.
//   3. Make the changes visible, and answer those who wait for a flush.
//   4. Write the logged blocks home.
// A checkpoint writes the patched tables and the map, flushes, and publishes a manifest that begins
// an empty log.
//
// Invariants: a header is written only when all that it names is durable on every active member. A
// member that drops out is recorded before the next step relies on the others. Nothing goes home
// before its header is durable. A header has all of a transaction, or none of it.

#include "array/pool/journal/journal.h"

#include <algorithm>

namespace nmraid {

using TableIn = StripeVersions::TableIn;

namespace {

constexpr Duration kLongestHold = std::chrono::milliseconds(400);
// Commits wait for a checkpoint, so one is made before it would take longer than this.
constexpr Duration kCheckpointTime = std::chrono::milliseconds(400);
constexpr uint64_t kLeastCheckpoint = 32;
constexpr size_t kPatchesOfASweep = 8;
constexpr size_t kRowChecksAtOnce = 16;

}  // namespace

void write_to_homes(const Roster& roster, IoBatch& batch, const Slot& slot,
                    const std::vector<BlockWrite>& writes, const Member* only) {
  const StripeLayout& layout = slot.layout();
  for (size_t next = 0; next < writes.size();) {
    const uint32_t first = writes[next].block;
    Buffers run(1, writes[next++].bytes);
    for (uint32_t end = first + 1;
         next < writes.size() && writes[next].block == end && end % layout.height != 0; ++end) {
      append(run, writes[next++].bytes);
    }
    if (only != nullptr) {
      roster.write(batch, *only, slot.home(first), std::move(run));
    } else {
      roster.write_seat(batch, slot.seat_of(first), slot.home(first), std::move(run));
    }
  }
}

Journal::Journal(Parts parts)
    : parts_(parts),
      committed_(parts.context.runtime),
      gathered_(parts.context.runtime),
      lock_(parts.context.runtime, 1),
      log_blocks_(Manifest::kMaxMembers) {}

unsigned Journal::header_copies() const {
  const Manifest& manifest = parts_.keeper.manifest();
  const auto staying = std::ranges::count(manifest.seats, SeatUse::open, &SeatRecord::use);
  return staying < manifest.shape.tolerance() + 2 ? 2 : 1;
}

void Journal::resume(uint64_t last_commit, uint64_t header_pages) {
  last_commit_ = last_commit;
  header_pages_ = header_pages;
}

bool Journal::has_room_for(uint64_t blocks, uint64_t header_bytes) const {
  return blocks <= areas().redo_blocks &&
         record_pages(kEmptyCommitSize + header_bytes) <= areas().header_blocks;
}

Task<Status> Journal::commit(StagedTransaction& staged) {
  for (const StagedChange& one : staged.changes) {
    require(parts_.gate.locked(one.change.stripe), "a stripe changes under its lock");
    require(std::ranges::is_sorted(one.overwrites, {}, &BlockWrite::block), "blocks come in order");
    require(one.overwrites.empty() ||
                (one.change.patch() && one.leaf->entry(one.change.stripe).slot == one.change.slot),
            "only a patch overwrites, and only in its stripe's slot");
  }
  queue_.push_back(&staged);
  if (queue_.size() == expected_) gathered_.notify();
  const auto held = co_await lock();
  if (!staged.finished) co_await gather();
  while (!staged.finished) co_await commit_batch(held);
  if (staged.refusal && !parts_.condition.stopped()) co_return *staged.refusal;
  if (!staged.committed) co_return parts_.condition.outcome();
  co_return Status();
}

void Journal::expect_transactions(size_t count) {
  if (count < std::exchange(expected_, count)) gathered_.notify();
}

Task<> Journal::gather() {
  Runtime& runtime = parts_.context.runtime;
  co_await NextTurn(runtime);
  const Duration end = runtime.now() + kLongestHold;
  while (more_to_come() && !parts_.condition.stopped() && runtime.now() < end) {
    co_await gathered_.wait_for(end - runtime.now());
  }
}

// False when some block falls beyond `room`.
bool Journal::place_in_log(StagedChange& staged, uint32_t room) {
  bool fits = true;
  staged.change.in_redo_log.resize(staged.overwrites.size());
  for (size_t i = 0; i < staged.overwrites.size(); ++i) {
    const uint32_t block = staged.overwrites[i].block;
    uint32_t& used = log_blocks_[staged.slot->seat_of(block)];
    staged.change.in_redo_log[i] = {block, used};
    fits = ++used <= room && fits;
  }
  return fits;
}

// Takes the waiting transactions that fit the redo log, and gives their blocks places in it.
Journal::Transactions Journal::take_transactions() {
  const LogAreas room = areas();
  // Those that were turned back have left their places unused.
  if (empty()) std::ranges::fill(log_blocks_, 0);
  Transactions taken;
  uint64_t header_size = kEmptyCommitSize;
  for (; !queue_.empty(); queue_.pop_front()) {
    for (StagedChange& staged : queue_.front()->changes) {
      const unsigned width = staged.slot ? staged.slot->layout().width() : 0;
      header_size += encoded_size(staged.change, staged.overwrites.size(), width);
      if (header_pages_ + record_pages(header_size) > room.header_blocks) return taken;
      if (!place_in_log(staged, room.redo_blocks)) return taken;
    }
    taken.push_back(queue_.front());
  }
  return taken;
}

Journal::Batch Journal::changes_of(const Transactions& transactions) {
  Batch batch;
  batch.reserve(transactions.size());
  for (StagedTransaction* transaction : transactions) {
    for (StagedChange& staged : transaction->changes) batch.push_back(&staged);
  }
  return batch;
}

Task<> Journal::commit_batch(const CommitLock& lock) {
  Transactions taken;
  Batch batch;
  uint64_t departures = 0;
  if (!parts_.condition.stopped()) {
    taken = take_transactions();
    require(!taken.empty() || !empty(), "any one transaction fits an empty redo log");
    if (taken.empty()) co_return co_await checkpoint(lock);
    batch = changes_of(taken);
    const bool had_room = co_await write_log(batch);
    co_await flush_members(lock);
    turn_back(taken, had_room);
    if (taken.empty()) co_return;
    batch = changes_of(taken);
    departures = parts_.roster.departures();
    const Duration began = parts_.context.runtime.now();
    co_await write_header(batch);
    co_await flush_members(lock);
    overhead_ = parts_.context.runtime.now() - began;
  } else {
    taken.assign(queue_.begin(), queue_.end());
    queue_.clear();
  }
  if (!parts_.condition.stopped()) {
    ++last_commit_;
    for (StagedTransaction* transaction : taken) {
      for (const StagedChange& staged : transaction->changes) make_visible(staged);
      transaction->committed = true;
      transaction->on_durable();
    }
    committed_.notify();
    if (departures != parts_.roster.departures()) co_await check_rows(batch, lock);
    co_await write_home(batch);
  }
  for (StagedTransaction* transaction : taken) transaction->finished = true;
  if (checkpoint_due()) co_await checkpoint(lock);
}

void Journal::turn_back(Transactions& transactions, bool had_room) const {
  std::erase_if(transactions, [&](StagedTransaction* transaction) {
    for (const StagedChange& staged : transaction->changes) {
      if (staged.overwrites.empty() && !staged.leaves_slot_to_heir) continue;
      if (!had_room && !staged.overwrites.empty()) {
        transaction->refusal = fail(Errc::no_space, "a member has no room for the redo log");
      } else if (staged.departures && staged.departures != parts_.roster.departures()) {
        transaction->refusal = fail(Errc::busy, "a member has dropped out meanwhile");
      }
    }
    return transaction->finished = transaction->refusal.has_value();
  });
}

Task<> Journal::check_rows(const Batch& batch, const CommitLock& lock) {
  TaskGroup checks(parts_.context.runtime);
  for (const StagedChange* staged : batch) {
    if (staged->check_rows) checks.start(staged->check_rows());
    co_await checks.join(kRowChecksAtOnce);
  }
  co_await checks.join();
  if (parts_.keeper.unsaved()) co_await parts_.keeper.publish(lock);
}

// False when a member had no room.
Task<bool> Journal::write_log(const Batch& batch) {
  // The blocks of one seat have consecutive places.
  struct Run {
    uint32_t position = 0;
    Buffers blocks;
  };
  std::vector<Run> runs;
  for (const StagedChange* staged : batch) {
    for (size_t i = 0; i < staged->overwrites.size(); ++i) {
      const auto [block, position] = staged->change.in_redo_log[i];
      const SeatId seat = staged->slot->seat_of(block);
      if (seat >= runs.size()) runs.resize(seat + 1);
      if (runs[seat].blocks.empty()) runs[seat].position = position;
      append(runs[seat].blocks, staged->overwrites[i].bytes);
    }
  }
  IoBatch io(parts_.context.runtime);
  io.give_up_without_room();
  for (size_t seat = 0; seat < runs.size(); ++seat) {
    auto& [position, blocks] = runs[seat];
    if (blocks.empty()) continue;
    parts_.roster.write_seat(io, static_cast<SeatId>(seat), areas().redo_start() + position,
                             std::move(blocks));
  }
  co_await io.wait();
  co_return !io.lacked_room();
}

Task<> Journal::write_header(const Batch& batch) {
  Commit commit{.number = last_commit_ + 1};
  for (StagedChange* staged : batch) {
    if (staged->slot && !staged->change.patch()) {
      const Group& group = *staged->slot->group;
      if (std::ranges::count(commit.groups, group.id, &GroupRecord::id) == 0) {
        commit.groups.push_back(group);
      }
    }
    commit.changes.push_back(std::move(staged->change));
  }
  const Buffer pages =
      encode_commit(parts_.context.array(), parts_.keeper.manifest().checkpoint.log_id,
                    header_pages_, commit, parts_.keeper.manifest().format());
  for (size_t i = 0; i < batch.size(); ++i) batch[i]->change = std::move(commit.changes[i]);
  IoBatch io(parts_.context.runtime);
  const unsigned copies = header_copies();
  for (unsigned copy = 0; copy < copies; ++copy) {
    parts_.roster.write_all(io, areas().header_start(copy) + header_pages_, {pages});
  }
  if (empty()) parts_.wake.notify();
  header_pages_ += pages.size() / kBlockSize;
  co_await io.wait();
}

// Afterwards every member that the manifest calls active holds all that was written.
Task<> Journal::flush_members(const CommitLock& lock) {
  co_await parts_.roster.flush_all();
  if (parts_.roster.needs_epoch()) co_await parts_.keeper.publish(lock);
}

void Journal::make_visible(const StagedChange& staged) {
  const StripeChange& change = staged.change;
  const SlotId old_slot = staged.leaf->entry(change.stripe).slot;
  const MapEntry entry =
      staged.slot ? MapEntry{change.slot, last_commit_, change.table_hash} : MapEntry();
  if (staged.table) {
    parts_.versions.install(std::make_shared<Stripe>(Stripe{change.stripe, entry, staged.slot,
                                                            staged.table, change.in_redo_log}),
                            change.patch() ? TableIn::log : TableIn::slot);
  } else {
    parts_.versions.forget(change.stripe);
  }
  parts_.map.set(staged.leaf, change.stripe, entry);
  // Replay honours only a stripe's last slot, so no old patch can hit this one's next tenant.
  if (old_slot != change.slot && !staged.leaves_slot_to_heir) parts_.space.vacate(old_slot);
}

bool Journal::writes_by_halves(const StripeLayout& layout) const {
  return parts_.keeper.manifest().format() > 1 && layout.table_in_each_half();
}

// To one half of the strips, or to all.
void Journal::write_table(IoBatch& io, const Stripe& stripe, std::optional<unsigned> half) {
  const StripeLayout& layout = stripe.layout();
  const Buffer table = encode_table(parts_.context.array(), *stripe.table, stripe.entry.table_hash);
  for (uint32_t strip = 0; strip < layout.width(); ++strip) {
    if (half && layout.half_of(strip) != *half) continue;
    parts_.roster.write_seat(io, stripe.slot->seat(strip), stripe.slot->strip_start(strip),
                             table_blocks_of(layout, table, strip));
  }
}

// A sweep's tables go along, while the heads are there. A few patches are likely to be followed by
// more to the same stripes, so their tables wait for the checkpoint.
Task<> Journal::write_home(const Batch& batch) {
  Batch patches;
  std::ranges::copy_if(batch, std::back_inserter(patches),
                       [](const StagedChange* staged) { return staged->change.patch(); });
  if (patches.empty()) co_return;
  // Those who wait for a flush get their answer first.
  co_await yield(parts_.context.runtime);
  std::ranges::sort(patches, {}, [](const StagedChange* staged) { return staged->change.slot; });
  IoBatch io(parts_.context.runtime);
  std::vector<std::pair<StripeRef, TableIn>> at_home;
  for (const StagedChange* staged : patches) {
    const uint64_t number = staged->change.stripe;
    const auto stripe = std::make_shared<const Stripe>(
        Stripe{number, staged->leaf->entry(number), staged->slot, staged->table});
    const bool with_table =
        patches.size() >= kPatchesOfASweep && !writes_by_halves(stripe->layout());
    if (with_table) write_table(io, *stripe, std::nullopt);
    write_to_homes(parts_.roster, io, *staged->slot, staged->overwrites);
    at_home.emplace_back(stripe, with_table ? TableIn::slot : TableIn::log);
  }
  co_await io.wait();
  if (parts_.condition.stopped()) co_return;
  for (const auto& [stripe, where] : at_home) parts_.versions.install(stripe, where);
}

bool Journal::checkpoint_due() const {
  return parts_.versions.crowded() || parts_.map.crowded() ||
         checkpoint_work() >= std::max(kLeastCheckpoint, checkpoint_pace_.work_in(kCheckpointTime));
}

// Tables are overwritten in place, which is safe while the log has each whole. Where it may have
// only the changes, half of the strips wait for a second round. Returns whether any do.
Task<bool> Journal::write_tables(const std::vector<StripeRef>& stripes, bool second_round) {
  bool more = false;
  for (size_t next = 0; next < stripes.size();) {
    IoBatch io(parts_.context.runtime);
    for (uint64_t pages = 0; pages < 128 && next < stripes.size(); ++next) {
      const Stripe& stripe = *stripes[next];
      if (writes_by_halves(stripe.layout())) {
        more = true;
        write_table(io, stripe, stripe.first_half ^ (second_round ? 1 : 0));
      } else if (!second_round) {
        write_table(io, stripe, std::nullopt);
      }
      pages += stripe.layout().table_pages;
    }
    co_await io.wait();
  }
  co_return more;
}

Task<> Journal::checkpoint(const CommitLock& lock) {
  if (parts_.condition.stopped()) co_return;
  const Duration began = parts_.context.runtime.now();
  require(parts_.space.mapped_digest() == parts_.map.digest(),
          "the slots in use are exactly those in the map");
  const uint64_t work = checkpoint_work();
  std::vector<StripeRef> stripes = parts_.versions.dirty_stripes();
  std::ranges::sort(stripes, {}, [](const StripeRef& stripe) { return stripe->entry.slot; });
  const bool half_done = co_await write_tables(stripes, false);
  if (half_done) {
    co_await parts_.roster.flush_all();
    co_await write_tables(stripes, true);
  }
  std::vector<MapRoot> roots = co_await parts_.map.write_changes();
  co_await parts_.roster.flush_all();
  if (parts_.condition.stopped()) co_return;
  if (work >= kLeastCheckpoint) checkpoint_pace_.record(work, parts_.context.runtime.now() - began);

  parts_.versions.mark_all_clean();
  const edit::BeginRedoLog empty_log{last_commit_, header_pages_, std::move(roots)};
  co_await parts_.keeper.apply(empty_log, lock);
  header_pages_ = 0;
  if (parts_.roster.has_unused_room()) parts_.wake.notify();
}

Task<Status> Journal::checkpoint() {
  const auto held = co_await lock();
  co_await checkpoint(held);
  co_return parts_.condition.outcome();
}

Task<Status> Journal::save() {
  const auto held = co_await lock();
  co_await parts_.keeper.publish(held);
  co_return parts_.condition.outcome();
}

}  // namespace nmraid
