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

#include "array/pool/stripes/absent_members.h"
#include "array/pool/stripes/stripe_repair.h"
#include "array/pool/stripes/stripe_writer.h"

namespace nmraid {

namespace {

constexpr unsigned kMostHamperedPasses = 64;
constexpr unsigned kRestsBetweenPasses = 120;

// One pass may bring a single free region to a single seat, and each seat may need several.
size_t most_futile_passes(size_t seats) {
  return 16 * seats + 32;
}

}  // namespace

JobKind Mover::kind_of(const Manifest& manifest, const Roster& roster, const Space& space) {
  const auto& shapes = space.groups_by_shape();
  const bool reshaping = shapes.size() > shapes.count(manifest.shape);
  const bool evacuating = std::ranges::any_of(manifest.seats, [&](const SeatRecord& seat) {
    if (seat.use == SeatUse::open || roster.online(seat.id)) return false;
    return !reshaping || seat.use == SeatUse::leaving || space.free_regions(seat.id) < seat.regions;
  });
  return evacuating ? JobKind::rebuild : JobKind::reshape;
}

Job::Progress Mover::progress() const {
  const MovesDue due = parts_.drain_plan.moves_due();
  const uint64_t total = parts_.space.used_slots();
  // Balancing is a guess: a slot is gained by moving stripes off all but one seat of a group.
  const uint64_t left = due.misplaced_groups > 0
                            ? due.misplaced_stripes
                            : due.shortfall * (parts_.manifest.shape.width() - 1);
  return {beyond(total, left), total};
}

bool Mover::draining(SlotId slot) const {
  const auto found = parts_.space.groups().find(group_of(slot));
  return found != parts_.space.groups().end() && found->second->draining;
}

// Each pass frees slots, and their discards can hamper the next. So at some point the mover rests
// until they have ended. It still tries now and then, since a note may last for good.
bool Mover::rests_for_discards() {
  return met_discards_ && hampered_passes_ > kMostHamperedPasses &&
         parts_.roster.any_discarding() && ++rests_ % kRestsBetweenPasses != 0;
}

// The backlog has borrowed slots, and needs more on its way home. It is swept while a move is due.
bool Mover::waits_for_backlog() const {
  return parts_.manifest.backlog.open() && parts_.pressure.held().empty() &&
         !parts_.pressure.wants_move() && kind() != JobKind::rebuild;
}

Status Mover::begin_pass(const MovesDue& due) {
  if (parts_.space.move_lacks_seats()) {
    return fail(Errc::refused,
                "too few members work for {}; restore the others, and repeat the command",
                to_string(parts_.manifest.shape));
  }
  // Gathering free regions on the right seats can take several passes that gain nothing else.
  if (!fewest_moves_ || due < *fewest_moves_) {
    fewest_moves_ = due;
    futile_passes_ = hampered_passes_ = 0;
  } else if (held_back_ && futile_passes_ >= 2) {
    return fail(Errc::refused,
                "some stripes stay where they are, because they have lost blocks that a missing "
                "member could still complete; add it again, or overwrite the lost ranges, and "
                "repeat the command");
  } else if (met_discards_) {
    ++hampered_passes_;
  } else if (++futile_passes_ > most_futile_passes(parts_.manifest.seats.size())) {
    return fail(Errc::no_space,
                "there is no room left to move stripes to; add a member or shrink the volume, and "
                "repeat the command");
  }
  held_back_ = met_discards_ = false;
  parts_.allocator.set_draining(parts_.drain_plan.groups_to_drain(futile_passes_));
  cursor_ = 0;
  return {};
}

Task<Status> Mover::finish() {
  const JobsRecord& jobs = parts_.manifest.jobs;
  if (jobs.wanted_size > parts_.reservations.first_length()) {
    // Growing flushes the cache. A write in it that has no slot must run out of patience, and not
    // count on this job to free one, or both would wait for ever.
    parts_.pressure.job_waits_for_writes();
    co_return co_await parts_.user.room_is_ready(jobs.wanted_size);
  }
  co_return co_await parts_.journal.apply(edit::EndMove{});
}

Task<Result<size_t>> Mover::step(size_t limit) {
  if (cursor_ == kAllStripes) {
    if (met_discards_ || waits_for_backlog()) {
      co_await sleep_for(parts_.context.runtime, kPauseWithoutRoom);
      if (waits_for_backlog() || rests_for_discards()) co_return 0;
    }
    // A slot that was handed out before the last pass may not have reached the map in time for it.
    co_await parts_.gate.wait_for_changes();
    parts_.allocator.set_draining({});
    if (parts_.drain_plan.outgrows_open_seats()) {
      for (const SeatRecord& seat : parts_.manifest.seats) {
        if (seat.use == SeatUse::avoided) parts_.keeper.apply(edit::ReopenSeat{seat.id});
      }
    }
    const MovesDue due = parts_.drain_plan.moves_due();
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
  const auto stripes = co_await parts_.map.next_written(cursor_, kAllStripes, limit, &leaving);
  if (!stripes) co_return stripes.error();
  const StripeWork move = [this](uint64_t stripe) { return move_stripe(stripe); };
  co_await work_on_stripes(parts_.context.runtime, *stripes, move, limit);
  if (!std::exchange(lacked_room_, false)) co_return stripes->size();
  cursor_ = stripes->front();
  co_await sleep_for(parts_.context.runtime, kPauseWithoutRoom);
  co_return 0;
}

Task<StripeContents> Mover::read_contents(StripeRef stripe, std::vector<StripImage> images) {
  const StripeLayout& layout = stripe->layout();
  StripeContents contents{Buffers(layout.data_blocks), {}};
  if (stripe->table) {
    StripeFetch fetch = parts_.reader.fetch(stripe, std::move(images));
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
    return strips_for_data(parts_.roster, outline);
  };
  StripeVisit visit = co_await parts_.writer.visit(number, data_strips);
  const StripeRef& stripe = visit.stripe;
  if (!stripe || !draining(stripe->entry.slot) || parts_.condition.stopped()) co_return;
  auto contents = co_await read_contents(stripe, std::move(visit.images));
  if (!contents.lost.empty()) {
    if (parts_.condition.stopped()) co_return;
    for (const uint32_t block : contents.lost)
      parts_.damage.note_lost(parts_.reservations.range_of(number, block, 1));
    const bool final =
        co_await all_members_answer(parts_.context.runtime, parts_.roster, *stripe, visit.arrivals);
    held_back_ = held_back_ || !final;
    if (!final) co_return;
  }
  const auto slot = parts_.allocator.allocate(Allocator::Purpose::move);
  met_discards_ = met_discards_ || parts_.allocator.met_discards();
  if (!slot) co_return;
  // Any other failure has halted the store, which ends the job.
  visit.change.move(number, *slot, std::move(contents));
  const WriteOutcome outcome = co_await visit.change.commit(nullptr);
  lacked_room_ = lacked_room_ || outcome.obstacle == Obstacle::space;
}

}  // namespace nmraid
