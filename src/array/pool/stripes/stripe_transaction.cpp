// A commit takes all steps through each of these before the next:
//   1. Choose the stripe's route, and a slot if it needs one (stripe_routes.cpp).
//   2. Take the working memory, for all at once: taking it piecemeal could deadlock.
//   3. Work out the patches.
//   4. Write what goes to places that hold nothing (stripe_staging.cpp).
//   5. Hand all changes to the journal, which commits them under one header.
//
// Invariants: locks are taken in ascending order, and before memory. Until step 5 nothing that a
// reader or a start can see has changed, so a step that has to wait undoes the others by giving
// their slots back.

#include "array/pool/stripes/stripe_transaction.h"

#include <algorithm>

namespace nmraid {

Task<> StripeTransaction::add(uint64_t stripe) {
  require(locks_.empty() || locks_.back().stripe() < stripe,
          "stripes are locked in ascending order");
  require(!job_memory_, "locks come before memory");
  locks_.push_back(co_await parts_.gate.lock(stripe));
}

bool StripeTransaction::holds(uint64_t stripe) const {
  return std::ranges::binary_search(locks_, stripe, {}, &StripeGate::Lock::stripe);
}

Task<Buffers> StripeTransaction::read(uint64_t stripe, std::vector<uint32_t> blocks) {
  require(holds(stripe), "a transaction reads only its own stripes");
  return parts_.reader.read_blocks(stripe, std::move(blocks), Urgency::background,
                                   StripeReader::Locked::yes);
}

Task<> StripeTransaction::take_memory(uint64_t bytes) {
  require(!locks_.empty() && !job_memory_, "memory is taken once, and after the locks");
  job_memory_ = co_await parts_.gate.memory(locks_.back().stripe(), bytes);
}

StripeTransaction::Step& StripeTransaction::new_step(uint64_t stripe, Step::Route route) {
  require(holds(stripe), "a stripe changes under its lock");
  require(std::ranges::count(steps_, stripe, &Step::number) == 0, "a commit changes a stripe once");
  Step& step = steps_.emplace_back();
  step.number = stripe;
  step.route = route;
  return step;
}

void StripeTransaction::write(uint64_t stripe, std::vector<BlockWrite> writes) {
  require(!writes.empty() && std::ranges::is_sorted(writes, {}, &BlockWrite::block) &&
              writes.back().block < parts_.context.geometry().stripe_blocks,
          "blocks are written in order, within their stripe");
  new_step(stripe, Step::Route::undecided).writes = std::move(writes);
}

void StripeTransaction::discard(uint64_t stripe) {
  new_step(stripe, Step::Route::discard);
}

void StripeTransaction::patch(StripeRef stripe, Patch patch) {
  Step& step = new_step(stripe->number, Step::Route::patch);
  step.stripe = std::move(stripe);
  step.patch = std::move(patch);
}

void StripeTransaction::move(uint64_t stripe, Slot slot, StripeContents contents) {
  Step& step = new_step(stripe, Step::Route::place);
  use_slot(step, std::move(slot));
  step.contents = std::move(contents);
}

void StripeTransaction::use_slot(Step& step, Slot slot) {
  step.route = Step::Route::place;
  step.placing.emplace(parts_.space, slot.id());
  step.slot = std::move(slot);
}

// At worst each stripe is patched, in whichever shape is dearest, and all share a seat.
bool StripeTransaction::fits() const {
  if (steps_.size() <= 1) return true;
  uint64_t blocks = 0;
  uint64_t header = 0;
  for (const Step& step : steps_) {
    const uint64_t rows = step.patch ? step.patch->writes.size() : step.writes.size();
    uint64_t most_blocks = 0;
    uint64_t most_header = 0;
    for (const Shape& shape : parts_.space.shapes()) {
      const auto layout = parts_.space.layout(shape);
      const uint64_t on_a_seat = std::min<uint64_t>(rows, layout->rows()) * layout->depth;
      StripeChange change;
      if (rows > 0) change.table = Table::empty(*layout);
      most_blocks = std::max(most_blocks, on_a_seat);
      most_header =
          std::max(most_header, encoded_size(change, on_a_seat * shape.width(), shape.width()));
    }
    blocks += most_blocks;
    header += most_header;
  }
  return parts_.journal.has_room_for(blocks, header);
}

uint64_t StripeTransaction::memory_needed() const {
  uint64_t blocks = 0;
  for (const Step& step : steps_) blocks += step.memory;
  return blocks * kBlockSize;
}

Task<WriteOutcome> StripeTransaction::commit(std::function<void()> on_durable) {
  WriteOutcome outcome{.too_large = true};
  if (fits()) outcome = co_await commit_steps(on_durable);
  for (const Step& step : steps_) {
    if (!step.placing || parts_.condition.stopped()) continue;
    step.slot_written ? parts_.space.vacate(step.slot->id())
                      : parts_.space.release(step.slot->id());
  }
  steps_.clear();
  co_return outcome;
}

Task<WriteOutcome> StripeTransaction::commit_steps(const std::function<void()>& on_durable) {
  for (Step& step : steps_) {
    if (step.route != Step::Route::undecided) continue;
    if (const Stop stop = co_await choose_route(step)) co_return *stop;
  }
  Semaphore::Permit memory;
  if (!job_memory_ && memory_needed() > 0)
    memory = co_await parts_.gate.memory(locks_.back().stripe(), memory_needed());
  for (Step& step : steps_) {
    if (step.route != Step::Route::patch || step.patch) continue;
    if (const Stop stop = co_await compute_patch(step)) co_return *stop;
    memory.keep_only(memory_needed());
  }

  StagedTransaction staged;
  for (Step& step : steps_) {
    if (step.patch && step.patch->table.blank(step.stripe->layout()))
      step.route = Step::Route::discard;
    StagedChange change{.change = {step.number}};
    bool had_room = true;
    if (step.route == Step::Route::patch) had_room = co_await stage_patch(step, change);
    if (step.route == Step::Route::place) {
      had_room = co_await stage_placement(step, change);
      step.memory = 0;
      memory.keep_only(memory_needed());
      if (job_memory_) job_memory_->release();
    }
    if (!had_room && !parts_.condition.stopped())
      co_return WriteOutcome{.obstacle = Obstacle::space};
    change.leaf = co_await parts_.map.leaf(step.number);
    if (!change.leaf) co_return unreadable_map(step.number);
    if (change.slot || change.leaf->entry(step.number).written())
      staged.changes.push_back(std::move(change));
  }
  if (staged.changes.empty()) co_return WriteOutcome{.committed = !parts_.condition.stopped()};
  staged.on_durable = [this, &on_durable] {
    for (Step& step : steps_) note_durable(step);
    if (on_durable) on_durable();
  };
  const Status status = co_await parts_.journal.commit(staged);
  if (status || parts_.condition.stopped())
    co_return WriteOutcome{.committed = static_cast<bool>(status)};
  const bool full = status.error().code == Errc::no_space;
  co_return WriteOutcome{.obstacle = full ? Obstacle::space : Obstacle::departure};
}

void StripeTransaction::note_durable(Step& step) {
  KnownDamage& damage = parts_.damage;
  const auto block_range = [&](uint32_t block) {
    return parts_.reservations.range_of(step.number, block, 1);
  };
  if (step.route == Step::Route::discard) {
    damage.note_whole(parts_.reservations.range_of(step.number));
    return;
  }
  if (step.placing) parts_.pressure.note_placed();
  step.placing.reset();
  step.placement.reset();
  for (const uint32_t block : step.patch ? step.patch->detached : step.contents.lost)
    damage.note_lost(block_range(block));
  for (size_t i = 0; i < step.writes.size() && !damage.lost().empty(); ++i)
    damage.note_whole(block_range(step.writes[i].block));
}

}  // namespace nmraid
