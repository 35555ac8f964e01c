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

void StripeTransaction::write_with_losses(uint64_t stripe, std::vector<BlockWrite> writes) {
  Step& step = new_step(stripe, Step::Route::undecided);
  step.writes = std::move(writes);
  step.others_lost = true;
}

void StripeTransaction::discard(uint64_t stripe) {
  new_step(stripe, Step::Route::discard);
}

void StripeTransaction::hand_over(uint64_t stripe, uint64_t heir) {
  const auto step = std::ranges::find(steps_, stripe, &Step::number);
  require(step != steps_.end() && step->writes.size() == parts_.context.geometry().stripe_blocks &&
              !parts_.map.written().has(heir),
          "a stripe that is written anew hands its slot to one that has none");
  step->heir = &new_step(heir, Step::Route::inherit);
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

// At worst each stripe that has a slot is patched, in whichever shape is dearest, and all share a
// seat.
bool StripeTransaction::fits() const {
  if (steps_.size() <= 1) return true;
  uint64_t blocks = 0;
  uint64_t header = 0;
  for (const Step& step : steps_) {
    const uint64_t rows = step.patch             ? step.patch->writes.size()
                          : may_be_a_patch(step) ? step.writes.size()
                                                 : 0;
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
  memory_.release();
  co_return outcome;
}

Task<> StripeTransaction::run_stage(Stage work, Step& step, Stop& stop) {
  const Stop own = co_await (this->*work)(step);
  if (!stop) stop = own;
  memory_.keep_only(memory_needed());
}

template <typename Wanted>
Task<StripeTransaction::Stop> StripeTransaction::for_steps(Wanted wanted, Stage work) {
  Stop stop;
  if (steps_.size() == 1) {
    if (wanted(steps_.front())) co_await run_stage(work, steps_.front(), stop);
    co_return stop;
  }
  // Together they may need more than all working memory.
  uint64_t largest = 1;
  for (const Step& step : steps_) largest = std::max(largest, step.memory);
  const uint64_t at_once =
      std::max<uint64_t>(parts_.context.memory.working / kBlockSize / largest, 1);
  TaskGroup group(parts_.context.runtime);
  for (Step& step : steps_) {
    if (!stop && wanted(step)) group.start(run_stage(work, step, stop));
    co_await group.join(at_once - 1);
  }
  co_await group.join();
  co_return stop;
}

Task<StripeTransaction::Stop> StripeTransaction::stage(Step& step) {
  // Only a client frees a slot. To it, a stripe of zeros may differ from one that is not written.
  if (step.patch && !step.writes.empty() && step.patch->table.blank(step.stripe->layout()))
    step.route = Step::Route::discard;
  step.staged.change.stripe = step.number;
  bool had_room = true;
  if (step.route == Step::Route::patch) had_room = co_await stage_patch(step, step.staged);
  if (step.route == Step::Route::place) {
    had_room = co_await stage_placement(step, step.staged);
    step.memory = 0;
    if (job_memory_) job_memory_->release();
  }
  if (!had_room && !parts_.condition.stopped()) co_return WriteOutcome{.obstacle = Obstacle::space};
  step.staged.leaf = co_await parts_.map.leaf(step.number);
  if (!step.staged.leaf) co_return unreadable_map(step.number);
  co_return std::nullopt;
}

Task<WriteOutcome> StripeTransaction::commit_steps(const std::function<void()>& on_durable) {
  const auto undecided = [](const Step& step) { return step.route == Step::Route::undecided; };
  const auto to_patch = [](const Step& step) {
    return step.route == Step::Route::patch && !step.patch;
  };
  const auto all = [](const Step&) { return true; };
  const auto needs_slot = [&](const Step& step) {
    return undecided(step) && !may_be_a_patch(step);
  };
  Stop stop;
  // These choose first, since whole stripes take free slots for as long as there are any.
  if (steps_.size() > 1) stop = co_await for_steps(needs_slot, &StripeTransaction::choose_route);
  if (!stop) stop = co_await for_steps(undecided, &StripeTransaction::choose_route);
  if (!stop && !job_memory_ && memory_needed() > 0)
    memory_ = co_await parts_.gate.memory(locks_.back().stripe(), memory_needed());
  if (!stop) stop = co_await for_steps(to_patch, &StripeTransaction::compute_patch);
  if (!stop) stop = co_await for_steps(all, &StripeTransaction::stage);
  if (stop) co_return *stop;

  StagedTransaction staged;
  for (Step& step : steps_) {
    if (step.staged.slot || step.staged.leaf->entry(step.number).written())
      staged.changes.push_back(std::move(step.staged));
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
  if (step.heir != nullptr) damage.pass_on(step.number, step.heir->number);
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
