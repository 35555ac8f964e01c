// A move is a series of passes:
//   1. Wait for the changes under way, and measure the disorder. If there is none, finish.
//   2. Choose groups to empty (drain_plan.h). The allocator puts nothing new in them.
//   3. Walk the map, and write each stripe of those groups to a free slot.
//
// Invariants:
//   - A stripe moves by an ordinary commit, so it is whole in its old slot or in its new one.
//   - A stripe stays where it is while an absent member could still complete its lost blocks.
//   - The move ends, if need be with an error, when passes stop lessening the disorder.

#include "array/pool/jobs/mover.h"

#include <algorithm>

#include "array/pool/stripes/stripe_repair.h"
#include "array/pool/stripes/stripe_visit.h"

namespace nmraid {

namespace {

// One pass may bring a single free region to a single seat, and each seat may need several.
size_t most_futile_passes(size_t seats) {
  return 16 * seats + 32;
}

}  // namespace

JobKind Mover::kind_of(const Store& store) {
  const auto& shapes = store.space.groups_by_shape();
  const bool reshaping = shapes.size() > shapes.count(store.manifest.shape);
  const bool evacuating = std::ranges::any_of(store.manifest.seats, [&](const SeatRecord& seat) {
    if (seat.use == SeatUse::open || store.roster.online(seat.id)) return false;
    return !reshaping || seat.use == SeatUse::leaving ||
           store.space.free_regions(seat.id) < seat.regions;
  });
  return evacuating ? JobKind::rebuild : JobKind::reshape;
}

Job::Progress Mover::progress() const {
  const MovesDue due = moves_due(store_);
  const uint64_t total = store_.space.used_slots();
  // Balancing is a guess: a slot is gained by moving stripes off all but one seat of a group.
  const uint64_t left = due.misplaced_groups > 0
                            ? due.misplaced_stripes
                            : due.shortfall * (store_.manifest.shape.width() - 1);
  return {total - std::min(total, left), total};
}

bool Mover::draining(SlotId slot) const {
  const auto found = store_.space.groups().find(group_of(slot));
  return found != store_.space.groups().end() && found->second->draining;
}

Status Mover::begin_pass(const MovesDue& due) {
  if (store_.space.move_lacks_seats()) {
    return fail(Errc::refused,
                "too few members work for {}; restore the others, and repeat the command",
                to_string(store_.manifest.shape));
  }
  // Gathering free regions on the right seats can take several passes that gain nothing else.
  if (!fewest_moves_ || due < *fewest_moves_) {
    fewest_moves_ = due;
    futile_passes_ = 0;
  } else if (held_back_ && futile_passes_ >= 2) {
    return fail(Errc::refused,
                "some stripes stay where they are, because they have lost blocks that a missing "
                "member could still complete; add it again, or overwrite the lost ranges, and "
                "repeat the command");
  } else if (!met_discards_ &&
             ++futile_passes_ > most_futile_passes(store_.manifest.seats.size())) {
    return fail(Errc::no_space,
                "there is no room left to move stripes to; add a member or shrink the volume, and "
                "repeat the command");
  }
  held_back_ = met_discards_ = false;
  store_.allocator.set_draining(groups_to_drain(store_, futile_passes_));
  cursor_ = 0;
  return {};
}

Task<Status> Mover::finish() {
  const JobsRecord& jobs = store_.manifest.jobs;
  if (jobs.wanted_size > store_.manifest.size) {
    // Growing flushes the cache. A write in it that has no slot must run out of patience, and not
    // count on this job to free one, or both would wait for ever.
    store_.pressure.job_waits_for_writes();
    co_return co_await grow_(jobs.wanted_size);
  }
  store_.keeper.end_move();
  co_return co_await store_.journal.checkpoint();
}

Task<Result<size_t>> Mover::step(size_t limit) {
  if (cursor_ == kAllStripes) {
    if (met_discards_) co_await sleep_for(store_.context.runtime, kPauseWithoutRoom);
    // A slot that was handed out before the last pass may not have reached the map in time for it.
    co_await store_.gate.wait_for_changes();
    store_.allocator.set_draining({});
    if (outgrows_open_seats(store_)) {
      for (const SeatRecord& seat : store_.manifest.seats) {
        if (seat.use == SeatUse::avoided) store_.keeper.set_seat_use(seat.id, SeatUse::open);
      }
    }
    const MovesDue due = moves_due(store_);
    Status status;
    if (due.any()) {
      status = begin_pass(due);
    } else {
      status = co_await finish();
    }
    if (!status) co_return status.error();
    co_return 0;
  }
  const StripeMap::Filter leaving = [&](uint64_t, const MapEntry& entry) {
    return draining(entry.slot);
  };
  const auto stripes = co_await store_.map.next_written(cursor_, kAllStripes, limit, &leaving);
  if (!stripes) co_return stripes.error();
  const StripeWork move = [this](uint64_t stripe) { return move_stripe(stripe); };
  co_await work_on_stripes(store_.context.runtime, *stripes, move, limit);
  if (!std::exchange(lacked_room_, false)) co_return stripes->size();
  cursor_ = stripes->front();
  co_await sleep_for(store_.context.runtime, kPauseWithoutRoom);
  co_return 0;
}

Task<StripeContents> Mover::read_contents(StripeRef stripe, std::vector<StripImage> images) {
  const StripeLayout& layout = stripe->layout();
  StripeContents contents{Buffers(layout.data_blocks), {}};
  if (stripe->table) {
    StripeFetch fetch(store_, stripe, std::move(images));
    contents.blocks = co_await fetch.data_contents();
    for (uint32_t i = 0; i < layout.data_blocks; ++i) {
      Buffer& bytes = contents.blocks[i];
      if (bytes.empty()) {
        contents.lost.push_back(i);
      } else if (layout.code->systematic() ? fetch.zero(i) && !stripe->table->detached(i)
                                           : all_zeros(bytes.span())) {
        bytes = {};
      }
    }
    fetch.count_errors();
  } else {
    contents.lost = block_run(0, layout.data_blocks);
  }
  co_return contents;
}

Task<> Mover::move_stripe(uint64_t number) {
  const ReadAhead::Choice data_strips = [&](const Stripe& outline) {
    const Shape& shape = outline.layout().shape;
    return whole_strips(store_.roster, outline, shape.data + shape.slack);
  };
  StripeVisit visit = co_await visit_stripe(store_, number, data_strips);
  const StripeRef& stripe = visit.stripe;
  if (!stripe || !draining(stripe->entry.slot) || store_.stopped()) co_return;
  auto contents = co_await read_contents(stripe, std::move(visit.images));
  if (!contents.lost.empty()) {
    if (store_.stopped()) co_return;
    for (const uint32_t block : contents.lost)
      store_.damage.note_lost(store_.range_of(number, block, 1));
    const bool final = co_await all_members_answer(store_, *stripe, visit.arrivals);
    held_back_ = held_back_ || !final;
    if (!final) co_return;
  }
  const auto slot = store_.allocator.allocate(Allocator::Purpose::move);
  met_discards_ = met_discards_ || store_.allocator.met_discards();
  if (!slot) co_return;
  // Any other failure has halted the store, which ends the job.
  const Status placed =
      co_await place_stripe(store_, number, *slot, std::move(contents), std::move(visit.memory));
  lacked_room_ = lacked_room_ || lacked_room(placed);
}

}  // namespace nmraid
