// One try for a stripe:
//   1. Read what the backlog has for it.
//   2. Commit the parcel's steps, each under the lock of the stripe or of its volume's index.
//   3. Revoke the backlog's writes, if there were any.
//   4. Release the cached writes that went along.
//
// Invariants: a claimed stripe has exactly one task. Blocks are frozen only in the session that is
// in use. Steps that are repeated after an obstacle or a power cut end as they did the first time.

#include "array/cache/delivery.h"

#include <fmt/ranges.h>
#include <algorithm>

namespace nmraid {

namespace {

using namespace std::chrono_literals;

constexpr Duration kRetryOfAHeldWrite = 1min;
constexpr Duration kLookAtAHeldWrite = 500ms;

Error refusal_for(const Session& session, Obstacle obstacle, uint64_t stripe) {
  if (obstacle != Obstacle::member) return lack_of_slots(obstacle);
  const std::vector<MemberId>& members = session.pressure().held().at(stripe);
  const uint64_t address = session.reservations().range_of(stripe).offset;
  const std::string place = address < session.reservations().first_length()
                                ? fmt::format("near volume offset {}", address)
                                : "to a volume";
  return fail(
      Errc::io,
      "a write {} would destroy data that only an absent member can give; "
      "bring back member {}, or give that data up for good with 'nmraid fail {} {} --force'",
      place, fmt::join(members, " or "), session.label().name, members.front());
}

// The pool makes a block lost only by writing its stripe anew without it.
Task<std::optional<Obstacle>> add_other_blocks(Session& session, Transaction& change,
                                               uint64_t stripe, Parcel::Step& step) {
  std::vector<uint32_t> others;
  for (uint32_t block = 0; block < session.reservations().usable_blocks(stripe); ++block) {
    if (!step.lost.contains(block) &&
        !std::ranges::binary_search(step.writes, block, {}, &BlockWrite::block))
      others.push_back(block);
  }
  if (others.empty()) co_return std::nullopt;
  const uint64_t member_changes = session.member_changes();
  const Buffers found = co_await change.read(stripe, others);
  for (size_t i = 0; i < others.size(); ++i) {
    if (!found[i].empty())
      step.writes.push_back({others[i], all_zeros(found[i].span()) ? Buffer() : found[i]});
  }
  std::ranges::sort(step.writes, {}, &BlockWrite::block);
  if (std::ranges::none_of(found, &Buffer::empty)) co_return std::nullopt;
  co_return co_await wait_for_lost_blocks(session, stripe, stripe, member_changes);
}

}  // namespace

Delivery::Delivery(Pool& pool, WriteCache& cache, Homing& homing, Revoker& revoker,
                   TaskGroup& tasks, Listener listener)
    : pool_(pool),
      cache_(cache),
      homing_(homing),
      revoker_(revoker),
      tasks_(tasks),
      listener_(std::move(listener)),
      recall_room_(pool.runtime(), std::max<uint64_t>(cache.room_for_recalls(), 1)),
      scout_(pool.runtime(), 1) {}

Error Delivery::refusal_of_held(uint64_t stripe) const {
  return refusal_for(*pool_.session(), Obstacle::member, stripe);
}

Delivery::ParcelRef Delivery::make_parcel(Session& session, uint64_t stripe) {
  return std::make_unique<Parcel>(cache_, session, stripe, [this, &session, stripe] {
    cache_.mark_committed(stripe);
    listener_.on_durable(session);
  });
}

Task<Semaphore::Permit> Delivery::recall(Session& session, std::vector<Parcel*> parcels) {
  uint64_t blocks = 0;
  for (const Parcel* parcel : parcels) blocks += session.backlog().count_of(parcel->stripe());
  Semaphore::Permit room = co_await recall_room_.acquire(blocks);
  if (!session.stopped()) co_await Parcel::recall(pool_.runtime(), parcels);
  co_return room;
}

// Neighbours lie side by side in each run, so they are read together.
Task<Duration> Delivery::send_batch(SessionRef session, std::vector<uint64_t> stripes) {
  std::vector<ParcelRef> parcels;
  std::vector<Parcel*> spilled;
  parcels.reserve(stripes.size());
  for (const uint64_t stripe : stripes) {
    parcels.push_back(make_parcel(*session, stripe));
    if (parcels.back()->needs_recall(true)) spilled.push_back(parcels.back().get());
  }
  Semaphore::Permit room;
  TaskGroup batch(pool_.runtime());
  if (!spilled.empty()) {
    // With their tables at hand the patches begin in order, so each commit has neighbours.
    for (const uint64_t stripe : stripes) batch.start(session->load_table(stripe));
    room = co_await recall(*session, spilled);
    co_await batch.join();
  }
  const Duration began = pool_.runtime().now();
  std::vector<uint64_t> to_revoke;
  for (ParcelRef& parcel : parcels)
    batch.start(send_or_wait(session, std::move(parcel), to_revoke));
  co_await batch.join();
  const Duration took = pool_.runtime().now() - began;
  // They share one manifest. Its flush would make the next batch's reads take turns with writes.
  for (const uint64_t stripe : to_revoke) tasks_.start(revoke_and_finish(session, stripe));
  if (!to_revoke.empty()) co_await revoker_.wait_for_round();
  co_return took;
}

Task<> Delivery::send_or_wait(SessionRef session, ParcelRef parcel,
                              std::vector<uint64_t>& to_revoke) {
  const uint64_t stripe = parcel->stripe();
  const std::optional<Obstacle> obstacle =
      co_await try_parcel(session, std::move(parcel), to_revoke);
  if (obstacle) tasks_.start(wait_and_retry(session, stripe, *obstacle));
}

Task<> Delivery::send_whole(SessionRef session, uint64_t stripe) {
  ++whole_running_;
  const std::optional<Obstacle> obstacle = co_await try_stripe(session, stripe);
  --whole_running_;
  listener_.on_counts();
  if (obstacle) co_await wait_and_retry(session, stripe, *obstacle);
}

Task<size_t> Delivery::send_batch_once(SessionRef session, std::vector<uint64_t> stripes) {
  size_t stuck = 0;
  TaskGroup batch(pool_.runtime());
  for (const uint64_t stripe : stripes) batch.start(send_once(session, stripe, stuck));
  co_await batch.join();
  co_return stuck;
}

Task<> Delivery::send_once(SessionRef session, uint64_t stripe, size_t& stuck) {
  const std::optional<Obstacle> obstacle = co_await try_stripe(session, stripe);
  if (!obstacle) co_return;
  cache_.finish(stripe, false);
  session->pressure().release(stripe);
  if (obstacle == Obstacle::commit || obstacle == Obstacle::departure) co_return;
  if (obstacle == Obstacle::space) co_return co_await sleep_for(pool_.runtime(), kLookAtAHeldWrite);
  ++stuck;
}

Task<std::optional<Obstacle>> Delivery::try_stripe(SessionRef session, uint64_t stripe) {
  std::vector<uint64_t> to_revoke;
  const auto obstacle = co_await try_parcel(session, make_parcel(*session, stripe), to_revoke);
  if (!to_revoke.empty()) tasks_.start(revoke_and_finish(session, stripe));
  co_return obstacle;
}

Task<std::optional<WriteOutcome>> Delivery::send_indexed(Parcel& parcel) {
  if (indexed_running_++ == 0) listener_.on_counts();
  const std::optional<WriteOutcome> outcome = co_await homing_.send_home(parcel);
  --indexed_running_;
  co_return outcome;
}

Task<WriteOutcome> Delivery::send_plain(Session& session, Parcel& parcel, Transaction& change) {
  if (cache_.trimming(parcel.stripe())) co_return WriteOutcome();
  Parcel::Step step = parcel.freeze();
  if (step.lost.empty()) {
    if (step.writes.empty()) co_return WriteOutcome{.committed = true};
    change.write(parcel.stripe(), std::move(step.writes));
  } else {
    const auto obstacle = co_await add_other_blocks(session, change, parcel.stripe(), step);
    if (obstacle) co_return WriteOutcome{.obstacle = obstacle};
    change.write_with_losses(parcel.stripe(), std::move(step.writes));
  }
  const std::function<void()> on_durable = [&parcel] { parcel.note_durable(); };
  co_return co_await change.commit(on_durable);
}

// Returns what the stripe has to wait for. Otherwise its claim has ended, or it is in `to_revoke`.
Task<std::optional<Obstacle>> Delivery::try_parcel(SessionRef session, ParcelRef parcel,
                                                   std::vector<uint64_t>& to_revoke) {
  const uint64_t stripe = parcel->stripe();
  Semaphore::Permit room;
  std::unique_ptr<Transaction> change;
  std::optional<WriteOutcome> sent;
  while (!sent || (sent->committed && parcel->advance())) {
    sent.reset();
    change.reset();
    // The next session may be in use by now, and no lock here keeps its discards away.
    if (session->stopped()) {
      sent = WriteOutcome();
    } else if (parcel->needs_recall(homing_.indexed(stripe))) {
      const std::vector<Parcel*> alone = {parcel.get()};
      room = co_await recall(*session, alone);
    } else if (parcel->obstacle()) {
      sent = WriteOutcome{.obstacle = parcel->obstacle()};
    } else if (homing_.indexed(stripe)) {
      sent = co_await send_indexed(*parcel);
    } else {
      change = session->begin();
      co_await change->add(stripe);
      if (!session->stopped() && !homing_.indexed(stripe) && !parcel->needs_recall(false))
        sent = co_await send_plain(*session, *parcel, *change);
    }
  }
  const WriteOutcome outcome = *sent;
  const bool owes_revocation = outcome.committed && parcel->owes_revocation();
  parcel.reset();
  if (outcome.obstacle != Obstacle::member || session->stopped() || pool_.stopping())
    session->pressure().release(stripe);
  if (outcome.obstacle && !session->stopped() && !pool_.stopping()) {
    cache_.thaw(stripe);
    listener_.on_progress(false);
    co_return outcome.obstacle;
  }
  if (owes_revocation) {
    to_revoke.push_back(stripe);
  } else {
    finish(*session, stripe, outcome.committed);
  }
  co_return std::nullopt;
}

Task<> Delivery::revoke_and_finish(SessionRef session, uint64_t stripe) {
  const bool revoked = co_await revoker_.revoke(session, stripe);
  if (revoked && !session->stopped()) cache_.note_progress_of(*session);
  finish(*session, stripe, revoked && !session->stopped());
}

void Delivery::finish(const Session& session, uint64_t stripe, bool committed) {
  const bool more = cache_.finish(stripe, committed);
  homing_.note_departure(stripe);
  // Not every change makes a commit, and so a call of `on_durable`.
  if (committed && !session.stopped()) listener_.on_durable(session);
  listener_.on_progress(more);
}

// Slots come free with commits. When none does, a job has to move stripes, and needs their locks.
Task<> Delivery::wait_and_retry(SessionRef session, uint64_t stripe, Obstacle obstacle) {
  ++blocked_;
  listener_.on_counts();
  WritePressure::WaitingWrite waiting(session->pressure(), pool_.runtime().now());
  for (std::optional<Obstacle> next = obstacle; next;) {
    const Duration now = pool_.runtime().now();
    const bool passes = next == Obstacle::space || next == Obstacle::departure ||
                        (next == Obstacle::discard && !winding_down_);
    if (passes) {
      waiting.stand_aside(now);
    } else if (next != Obstacle::member) {
      waiting.blocked(*next, refusal_for(*session, *next, stripe), now, session->moving());
    }
    if (next == Obstacle::space) {
      next = co_await retry_without_space(session, stripe);
      continue;
    }
    if (next == Obstacle::member) {
      co_await wait_for_members(*session, stripe, waiting);
    } else if (next != Obstacle::departure) {
      co_await session->wait_for_commit(WritePressure::kWaitBeforeMoving);
    }
    next = co_await try_stripe(session, stripe);
  }
  waiting.end();
  --blocked_;
  listener_.on_counts();
}

// A held write is safe in the intent log or the backlog, and others go on beside it. It starves
// only if a flush needs its commit, or if such writes fill the cache. Returns when it is worth
// another try.
Task<> Delivery::wait_for_members(Session& session, uint64_t stripe,
                                  WritePressure::WaitingWrite& waiting) {
  const auto situation = [&] {
    return std::tuple(session.member_changes(), cache_.last_ticket_of(stripe),
                      session.backlog().has(stripe));
  };
  const auto before = situation();
  const Duration end = pool_.runtime().now() + kRetryOfAHeldWrite;
  listener_.on_progress(false);

  while (situation() == before && pool_.runtime().now() < end && !session.stopped() &&
         !pool_.stopping()) {
    const uint64_t commit = session.progress().commit;
    co_await pool_.pause(kLookAtAHeldWrite);
    if (listener_.in_the_way(stripe, commit != session.progress().commit)) {
      waiting.blocked(Obstacle::member, refusal_for(session, Obstacle::member, stripe),
                      pool_.runtime().now(), false);
    } else {
      waiting.stand_aside(pool_.runtime().now());
    }
  }
}

Task<std::optional<Obstacle>> Delivery::retry_without_space(SessionRef session, uint64_t stripe) {
  const auto turn = co_await scout_.acquire();
  if (scout_failed_ && !session->stopped()) co_await pool_.pause(WritePressure::kWaitBeforeMoving);
  const std::optional<Obstacle> obstacle = co_await try_stripe(session, stripe);
  scout_failed_ = obstacle == Obstacle::space;
  co_return obstacle;
}

}  // namespace nmraid
