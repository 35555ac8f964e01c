#include "array/index/indexed_writes.h"

#include <algorithm>

// The stripes that the cache sends home wait together. One of them takes the volume's lock, and for
// as many as fit
//   1. plans each stripe's next step, and reads the blocks that it keeps by copying,
//   2. drafts the kept blocks, the `changed` bits, the homes and the `filled` records,
//   3. and commits the draft.
// A batch that does not fit the redo log or its memory, or that meets an obstacle, is halved. A
// single step that does not fit is committed in pieces, in the order of 2.
//
// Invariant: what a snapshot sees is kept in the commit that overwrites it, or in an earlier one.

namespace nmraid {

struct VolumeState::Waiting {
  Parcel& parcel;
  bool done = false;
  std::optional<WriteOutcome> outcome{};
};

struct IndexedWrites::Batch {
  Batch(VolumeSet& set, VolumeState& volume)
      : planning(set, volume, unreadable), planner(set, volume, planning, unreadable) {}

  std::set<uint64_t> unreadable;
  // It has nothing but the pages that the plans went without.
  IndexDraft planning;
  StepPlanner planner;
  std::vector<HomeStep> steps;
  // For the `changed` records that no write has claimed.
  bool has_room = false;
  std::function<void()> on_durable;
};

namespace {

// A whole stripe that copies nothing needs memory only for its records.
constexpr uint64_t kWholeStripesForOneCopied = 8;

uint64_t chunks_of(const HomeStep& step) {
  if (step.mark == 0 || step.changed.empty()) return 0;
  return std::min<uint64_t>(
      step.changed.size(),
      (step.changed.back() - step.changed.front()) / IndexKey::kChunkBlocks + 2);
}

}  // namespace

Task<std::optional<WriteOutcome>> IndexedWrites::send_home(Parcel& parcel) const {
  VolumeState::Waiting own{parcel};
  volume_->waiting.push_back(&own);
  while (!own.done) {
    if (volume_->batch_running) {
      co_await volume_->batch_done.wait();
      continue;
    }
    volume_->batch_running = true;
    co_await NextTurn(set_->runtime());
    co_await run_batch();
    volume_->batch_running = false;
    volume_->batch_done.notify();
  }
  co_return own.outcome;
}

// The blocks of memory that it is likely to need. It is a guess for a whole stripe, which is copied
// if some of it is kept already.
uint64_t IndexedWrites::weight_of(const Parcel& parcel) const {
  if (!volume_->record.bases.empty()) return set_->stripe_blocks();
  const Session& session = set_->session();
  const bool copies =
      parcel.count() < set_->stripe_blocks() ||
      (session.written().has(parcel.stripe()) && !session.may_hand_over(parcel.stripe()));
  return copies ? parcel.count() : divide_up(parcel.count(), kWholeStripesForOneCopied);
}

// Each batch may be a little larger than the last, until one does not fit and halves the limit.
void IndexedWrites::widen_batches() const {
  uint64_t& limit = volume_->batch_blocks;
  limit = std::min(limit + limit / 16 + 1, set_->batch_blocks());
}

Task<> IndexedWrites::run_batch() const {
  auto& waiting = volume_->waiting;
  Session& session = set_->session();
  const auto end_first = [&](size_t count, std::optional<WriteOutcome> outcome) {
    for (; count > 0; --count, waiting.pop_front()) {
      waiting.front()->done = true;
      waiting.front()->outcome = outcome;
    }
  };

  widen_batches();
  size_t count = 0;
  uint64_t blocks = 0;
  // The memory is for the case that each block has to be copied after all.
  uint64_t taken = 0;
  for (; count < waiting.size(); ++count) {
    const Parcel& parcel = waiting[count]->parcel;
    const uint64_t weight = weight_of(parcel);
    if (count > 0 && blocks + weight > volume_->batch_blocks) break;
    blocks += weight;
    taken += std::max(weight, parcel.count());
  }
  taken = std::min(taken, set_->batch_blocks());
  const auto memory = co_await set_->batch_memory(taken);
  const auto lock = co_await volume_->lock.acquire(VolumeState::kWholeLock);
  if (!volume_->indexed() || session.stopped()) co_return end_first(waiting.size(), {});

  for (;; count /= 2, blocks /= 2) {
    const Attempt attempt = co_await try_parcels(count, taken);
    const WriteOutcome& outcome = attempt.outcome;
    if (outcome.committed) co_return;
    if (outcome.too_large) volume_->batch_blocks = blocks / 2;
    const bool of_all =
        outcome.obstacle == Obstacle::space || outcome.obstacle == Obstacle::departure;
    if (count > 1 && !of_all && !session.stopped()) continue;
    if (outcome.too_large) session.halt("a change to a volume's index does not fit the log");
    if (outcome.obstacle == Obstacle::member)
      session.pressure().hold(waiting.front()->parcel.stripe(), attempt.awaited);
    co_return end_first(count, WriteOutcome{.obstacle = outcome.obstacle});
  }
}

// Those whose writes it commits leave the queue. A stripe that it only fills stays. `memory` is how
// many old blocks they may read.
Task<Attempt> IndexedWrites::try_parcels(size_t count, uint64_t memory) const {
  const std::vector<VolumeState::Waiting*> taken(volume_->waiting.begin(),
                                                 volume_->waiting.begin() + count);
  Batch batch(*set_, *volume_);
  co_await batch.planning.open();
  batch.steps.resize(count);
  TaskGroup plans(set_->runtime());
  for (size_t i = 0; i < count; ++i) {
    HomeStep& step = batch.steps[i];
    step.home = taken[i]->parcel.stripe();
    step.stripe = set_->owners().find(step.home).index;
    // A trim has taken its writes, before the volume had an index.
    step.takes_writes = taken[i]->parcel.count() == 0;
    if (!step.takes_writes) plans.start(batch.planner.plan_write(step, taken[i]->parcel));
  }
  co_await plans.join();
  batch.on_durable = [&] {
    for (size_t i = 0; i < count; ++i) {
      if (batch.steps[i].takes_writes) taken[i]->parcel.note_durable();
    }
  };
  uint64_t copied = 0;
  for (const HomeStep& step : batch.steps) {
    if (!step.hands_over && set_->session().written().has(step.home)) copied += step.to_keep.size();
  }
  Attempt attempt;
  if (count == 1 || copied <= memory) {
    co_await read_old_blocks(batch);
    attempt = co_await commit(batch);
  }
  for (size_t i = 0; i < count; ++i) {
    if (!attempt.outcome.committed) taken[i]->parcel.thaw();
    if (!attempt.outcome.committed || !batch.steps[i].takes_writes) continue;
    taken[i]->done = true;
    taken[i]->outcome = attempt.outcome;
  }
  std::erase_if(volume_->waiting, [](const VolumeState::Waiting* one) { return one->done; });
  co_return attempt;
}

Task<> IndexedWrites::read_old_blocks(Batch& batch) const {
  TaskGroup reads(set_->runtime());
  for (HomeStep& step : batch.steps) {
    if (!step.hands_over) reads.start(batch.planner.read_old_blocks(step));
  }
  co_await reads.join();
}

// No write has claimed the record of a chunk in which it keeps nothing.
Task<> IndexedWrites::note_changes(IndexDraft& draft, const HomeStep& step,
                                   std::span<const uint32_t> blocks, bool has_room,
                                   std::set<Era>& blind) const {
  if (step.mark == 0 || (step.to_keep.empty() && volume_->marks.at(step.mark).all_changed))
    co_return;
  constexpr uint64_t kBlocks = IndexKey::kChunkBlocks;
  std::map<uint64_t, uint64_t> masks;
  for (const uint32_t block : blocks) {
    const uint64_t number = step.stripe * set_->stripe_blocks() + block;
    masks[number / kBlocks] |= uint64_t{1} << number % kBlocks;
  }
  for (const auto& [chunk, bits] : masks) {
    const IndexKey key = IndexKey::changed(step.mark, chunk);
    const auto in_chunk = [&key](const IndexDraft::OldBlock& old) {
      return old.key.first() / kBlocks == key.second();
    };
    const bool claimed = has_room || std::ranges::any_of(step.to_keep, in_chunk);
    const IndexDraft::Growth growth =
        claimed ? IndexDraft::Growth::allowed : IndexDraft::Growth::forbidden;
    const IndexReader::Found found = co_await draft.find(key);
    if (found.unknown()) continue;
    const bool noted = co_await draft.put(key, found.value | bits, growth);
    if (!noted) blind.insert(step.mark);
  }
}

Task<Status> IndexedWrites::give_up_tracking(const std::set<Era>& marks) const {
  if (marks.empty()) co_return Status();
  const VolumeSet::Editor editor = [&](CatalogEdit& edit) {
    for (const Era era : marks) {
      if (!volume_->marks.at(era).all_changed)
        edit.marks.emplace_back(volume_->marks.at(era)).all_changed = true;
    }
    return Status();
  };
  co_return co_await set_->edit(editor);
}

Task<Result<Attempt>> IndexedWrites::discard_from_keep(uint64_t stripe) const {
  StripeWrites writes(set_->stripe_blocks());
  writes.discard(stripe);
  const std::function<void()> emptied = [this] {
    volume_->head = IndexHead();
    ++volume_->version;
    set_->ledger().update(*volume_);
  };
  const Attempt attempt = co_await writes.commit(set_->session(), emptied);
  co_return attempt;
}

// The head goes first, so that no page is missed afterwards.
Task<Result<bool>> IndexedWrites::give_up_index() const {
  const auto lock = co_await volume_->lock.acquire(VolumeState::kWholeLock);
  if (!volume_->snapshots.empty() || !volume_->record.bases.empty() || volume_->account.keep == 0)
    co_return false;
  for (const Era era : std::set(volume_->live_marks)) {
    const std::set<Era> one = {era};
    if (const Status given_up = co_await give_up_tracking(one); !given_up)
      co_return given_up.error();
  }
  const WrittenStripes& written = set_->session().written();
  for (const StripeRun run : StripeRuns(volume_->record.keep)) {
    for (uint64_t stripe = run.first;
         (stripe = written.next_written(stripe, run.end())) < run.end(); ++stripe) {
      const std::function<Task<Result<Attempt>>()> attempt = [&] {
        return discard_from_keep(stripe);
      };
      if (const Status freed = co_await set_->commit(attempt); !freed) co_return freed.error();
    }
  }
  co_return true;
}

void IndexedWrites::write_home(IndexDraft& draft, const HomeStep& step) const {
  for (const auto& [block, bytes] : step.writes)
    draft.writes().write(step.home * set_->stripe_blocks() + block, bytes);
  if (step.others_lost) draft.writes().lose_others(step.home);
}

Task<Attempt> IndexedWrites::commit_draft(IndexDraft& draft,
                                          std::function<void()> on_durable) const {
  const Attempt attempt = co_await draft.commit(std::move(on_durable));
  // The claims that a start makes have had no check.
  if (draft.outgrew_keep()) co_await set_->grow_keep(volume_, Need());
  co_return attempt;
}

Task<Attempt> IndexedWrites::commit(Batch& batch) const {
  Need unclaimed;
  for (const HomeStep& step : batch.steps) unclaimed.records += chunks_of(step);
  co_await set_->grow_keep(volume_, unclaimed);
  batch.has_room = set_->ledger().has_room_for(*volume_, unclaimed);
  const Ledger::Claim claim(set_->ledger(), *volume_, batch.has_room ? unclaimed : Need());

  IndexDraft draft = batch.planning;
  std::set<Era> blind;
  for (const HomeStep& step : batch.steps) {
    Task<> keeping =
        step.hands_over ? draft.keep_slot(step.home, step.to_keep) : draft.keep(step.to_keep);
    co_await keeping;
    co_await note_changes(draft, step, step.changed, batch.has_room, blind);
    write_home(draft, step);
    if (step.fills != 0) co_await draft.put(IndexKey::filled(step.stripe), step.fills);
  }
  if (const Status given_up = co_await give_up_tracking(blind); !given_up)
    co_return Attempt{{.obstacle = Obstacle::space}};
  const Attempt attempt = co_await commit_draft(draft, batch.on_durable);
  if (!attempt.outcome.too_large || batch.steps.size() > 1) co_return attempt;

  co_return co_await commit_in_pieces(batch);
}

// A power cut in between leaves blocks kept that have not changed, or a fill that is done again.
Task<Attempt> IndexedWrites::commit_in_pieces(Batch& batch) const {
  HomeStep& step = batch.steps.front();
  if (step.hands_over) co_await batch.planner.read_old_blocks(step);
  const uint64_t base = step.stripe * set_->stripe_blocks();
  Attempt attempt = co_await commit_draft(batch.planning, nullptr);
  for (size_t done = 0, size = step.changed.size();
       attempt.outcome.committed && done < step.changed.size();) {
    const auto blocks =
        std::span(step.changed).subspan(done, std::min(size, step.changed.size() - done));
    const auto block_of = [](const IndexDraft::OldBlock& old) { return old.key.first(); };
    const std::span<const IndexDraft::OldBlock> old(
        std::ranges::lower_bound(step.to_keep, base + blocks.front(), {}, block_of),
        std::ranges::upper_bound(step.to_keep, base + blocks.back(), {}, block_of));
    IndexDraft draft(*set_, *volume_, batch.unreadable);
    std::set<Era> blind;
    co_await draft.open();
    co_await draft.keep(old);
    co_await note_changes(draft, step, blocks, batch.has_room, blind);
    if (const Status given_up = co_await give_up_tracking(blind); !given_up)
      co_return Attempt{{.obstacle = Obstacle::space}};
    attempt = co_await commit_draft(draft, nullptr);
    if (attempt.outcome.committed) done += blocks.size();
    if (!attempt.outcome.too_large || blocks.size() == 1) continue;
    size = blocks.size() / 2;
    attempt.outcome = {.committed = true};
  }
  if (!attempt.outcome.committed) co_return attempt;

  IndexDraft home(*set_, *volume_, batch.unreadable);
  co_await home.open();
  write_home(home, step);
  attempt = co_await commit_draft(home, nullptr);
  if (!attempt.outcome.committed) co_return attempt;

  IndexDraft last(*set_, *volume_, batch.unreadable);
  co_await last.open();
  if (step.fills != 0) co_await last.put(IndexKey::filled(step.stripe), step.fills);
  co_return co_await commit_draft(last, batch.on_durable);
}

// Takes those from the end of `stripes` that have nothing left to fill.
Task<Result<Attempt>> IndexedWrites::try_fills(std::vector<uint64_t>& stripes, Era through,
                                               uint64_t* passed) const {
  const auto lock = co_await volume_->lock.acquire(VolumeState::kWholeLock);
  const uint64_t span = set_->stripe_blocks();
  widen_batches();
  for (size_t count = std::clamp<size_t>(volume_->batch_blocks / span, 1, stripes.size());;
       count /= 2) {
    Batch batch(*set_, *volume_);
    co_await batch.planning.open();
    for (const uint64_t stripe : std::span(stripes).last(count))
      batch.steps.push_back({stripe, run_from(volume_->record.homes, stripe).first});
    TaskGroup plans(set_->runtime());
    for (HomeStep& step : batch.steps) plans.start(batch.planner.plan_fill(step, through));
    co_await plans.join();
    co_await read_old_blocks(batch);

    Need need;
    bool last = true;
    for (const HomeStep& step : batch.steps) {
      if (step.fills == 0) continue;
      const bool places =
          !set_->session().written().has(step.home) && (!step.writes.empty() || step.others_lost);
      const auto stored = static_cast<uint64_t>(
          std::ranges::count_if(step.to_keep, [&](const IndexDraft::OldBlock& old) {
            return step.hands_over || !all_zeros(old.bytes.span());
          }));
      need = need + Need{places ? 1U : 0U, stored, step.to_keep.size() + chunks_of(step) + 3};
      last = last && step.fills == through;
    }
    co_await set_->grow_keep(volume_, need);
    if (!set_->ledger().has_room_for(*volume_, need) &&
        (passed == nullptr || !set_->ledger().may_overdraw(*volume_, need))) {
      if (count > 1) continue;
      if (passed != nullptr) {
        ++*passed;
        stripes.pop_back();
        co_return Attempt{{.committed = true}};
      }
      co_return fail(Errc::no_space, "the array has no room to fill {} in",
                     set_->title(volume_->record.name));
    }
    const Ledger::Claim claim(set_->ledger(), *volume_, need);
    const Attempt attempt = co_await commit(batch);
    if (attempt.outcome.committed && last) stripes.resize(stripes.size() - count);
    const bool too_many = attempt.outcome.too_large || attempt.outcome.obstacle == Obstacle::room ||
                          attempt.outcome.obstacle == Obstacle::discard;
    if (!too_many || count == 1) co_return attempt;
    volume_->batch_blocks = count / 2 * span;
  }
}

Task<Status> IndexedWrites::fill(std::vector<uint64_t> stripes, Era through,
                                 uint64_t* passed) const {
  std::erase_if(stripes,
                [&](uint64_t stripe) { return stripe >= stripes_in(volume_->record.homes); });
  const std::function<Task<Result<Attempt>>()> attempt = [&] {
    return try_fills(stripes, through, passed);
  };
  Status status;
  while (status && !stripes.empty()) {
    if (set_->stopping()) co_return fail(Errc::stopping, "the array is stopping");
    status = co_await set_->commit(attempt);
  }
  co_return status;
}

}  // namespace nmraid
