// Whole stripes go home at once, each to a free slot. The rest goes in sweeps: batches in the order
// of the stripes, one at a time, each of the size that SweepPace gives. Sweeps run
//   - while the scattered blocks are above three quarters of their limit, or of the log,
//   - while clients are idle,
//   - for writes that are half a minute old, or that somebody drains,
//   - and for writes that a flush covers and the intent log cannot take.
//
// Invariants: a claimed stripe has exactly one task. Blocks are frozen only in the session that is
// in use, and under the lock of the stripe or of its volume's index.

#include "array/cache/write_back.h"

#include <fmt/ranges.h>
#include <algorithm>

namespace nmraid {

namespace {

using namespace std::chrono_literals;

constexpr size_t kMaxWriteBacks = 512;
// In ticks: when clients count as idle, when a write is made durable, and when it goes home.
constexpr Duration kAgeTick = 500ms;
constexpr unsigned kTicksToIdle = 2;
constexpr unsigned kTicksToLog = 4;
constexpr unsigned kTicksToHome = 60;
constexpr uint64_t kLoneWritesOfAHabit = 4;

constexpr Duration kRetryOfAHeldWrite = 1min;

Error refusal_for(const Session& session, Obstacle obstacle, uint64_t stripe) {
  if (obstacle == Obstacle::room) {
    return fail(Errc::no_space, "no slot is free until stripes have moved");
  }
  if (obstacle == Obstacle::discard) {
    return fail(
        Errc::no_space,
        "the free slots wait for discards that were never answered; try again in ten minutes");
  }
  if (obstacle != Obstacle::member) return fail(Errc::busy, "slots are about to come free");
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

}  // namespace

WriteBack::WriteBack(Pool& pool, WriteCache& cache, Homing& homing)
    : pool_(pool),
      cache_(cache),
      homing_(homing),
      intent_writer_(pool, cache,
                     [this] {
                       progress_.notify();
                       if (intent_writer_.overflowing()) look_again();
                     }),
      work_(pool.runtime()),
      progress_(pool.runtime()),
      pace_(pool, cache),
      scout_(pool.runtime(), 1) {}

void WriteBack::look_again() {
  worth_looking_ = true;
  work_.notify();
}

Task<> WriteBack::run() {
  TaskGroup tasks(pool_.runtime());
  tasks.start(relay_changes());
  tasks.start(intent_writer_.run());
  while (!pool_.stopping()) {
    if (pool_.session()->writable()) start_work(tasks);
    gather_streams();
    co_await work_.wait();
  }
  pool_.session()->expect_transactions(0);
  co_await tasks.join();
}

void WriteBack::start_work(TaskGroup& tasks) {
  const SessionRef session = pool_.session();
  while (whole_running_ + blocked_for_a_while() < kMaxWriteBacks && session->writable()) {
    const auto stripe = cache_.claim_whole();
    if (!stripe) break;
    tasks.start(write_whole(session, *stripe));
  }
  if (!cache_.empty() && !ageing_) tasks.start(age_writes());
  if (sweeping_ || blocked_for_a_while() >= kMaxWriteBacks) return;
  WriteCache::Claim batch = claim_sweep();
  if (!batch.stripes.empty()) tasks.start(sweep(session, std::move(batch), tasks));
}

WriteCache::Claim WriteBack::claim_sweep() {
  const uint64_t demanded = intent_writer_.demanded();
  const bool flush_waits =
      worth_looking_ && intent_writer_.overflowing() && !cache_.durable_through(demanded);
  const bool all_due = !flush_waits && (idle() || pace_.sweep_due());
  const bool some_due = all_due || (worth_looking_ && home_through_ != 0);
  if (!flush_waits && (winding_down_ || !some_due)) return {};
  WriteCache::Claim batch;
  if (flush_waits) batch = claim({.unlogged_through = demanded});
  // A flush that waits only for stripes under way must not hold up the others.
  if (batch.stripes.empty())
    batch = claim({.written_through = all_due ? cache_.last_ticket() : home_through_});
  worth_looking_ = !batch.stripes.empty();
  return batch;
}

WriteCache::Claim WriteBack::claim(WriteCache::Choice choice) {
  const SweepPace::Batch most = pace_.next_batch();
  return cache_.claim_scattered(choice, cursor_, most.stripes, most.blocks);
}

// Each commit sends the heads to the header area and back. While nobody waits for one, a stream
// fills most of the cache between two, and a commit waits for the stripes that are on their way.
void WriteBack::gather_streams() {
  Session& session = *pool_.session();
  const bool patient = waiting_ + blocked_for_a_while() + indexed_running_ == 0 && !sweeping_ &&
                       session.commit_overhead() > 2ms && !session.in_memory();
  const bool room = whole_running_ > 0 && cache_.blocks() < cache_.capacity() / 8 * 7;
  session.expect_transactions(!patient ? 0 : room ? kMaxWriteBacks : whole_running_);
}

Task<> WriteBack::relay_changes() {
  while (!pool_.stopping()) {
    co_await pool_.wait_for_news();
    work_.notify();
    progress_.notify();
    intent_writer_.wake();
  }
}

Task<> WriteBack::age_writes() {
  ageing_ = true;
  uint64_t to_log = cache_.last_ticket();
  uint64_t to_home = to_log;
  unsigned quiet = 0;
  for (unsigned tick = 1; !cache_.empty() && !pool_.stopping() && pool_.session()->writable();
       ++tick) {
    const uint64_t before = cache_.last_ticket();
    co_await pool_.pause(kAgeTick);
    const uint64_t ticket = cache_.last_ticket();
    quiet = ticket == before ? quiet + 1 : 0;
    if (quiet == kTicksToIdle) {
      idle_ticket_ = ticket;
      intent_writer_.tidy_up();
    }
    if (tick % kTicksToLog == 0) intent_writer_.demand(std::exchange(to_log, ticket));
    if (tick % kTicksToHome == 0) {
      home_through_ = std::max(home_through_, std::exchange(to_home, ticket));
      worth_looking_ = true;
    }
    work_.notify();
  }
  ageing_ = false;
  work_.notify();
}

Task<> WriteBack::sweep(SessionRef session, WriteCache::Claim claim, TaskGroup& tasks) {
  sweeping_ = true;
  const Duration began = pool_.runtime().now();
  TaskGroup batch(pool_.runtime());
  for (const uint64_t stripe : claim.stripes) batch.start(try_in_sweep(session, stripe, tasks));
  co_await batch.join();
  pace_.record({claim.stripes.size(), claim.blocks}, pool_.runtime().now() - began);
  if (cache_.empty() && idle()) {
    intent_writer_.tidy_up();
    // A failure has halted the session.
    static_cast<void>(co_await session->checkpoint());
  }
  // Lets clients in between two batches, also on members that answer at once.
  progress_.notify();
  co_await yield(pool_.runtime());
  sweeping_ = false;
  look_again();
}

Task<> WriteBack::try_in_sweep(SessionRef session, uint64_t stripe, TaskGroup& tasks) {
  const std::optional<Obstacle> obstacle = co_await try_write_back(*session, stripe);
  if (obstacle) tasks.start(wait_and_retry(session, stripe, *obstacle));
}

Task<> WriteBack::write_whole(SessionRef session, uint64_t stripe) {
  ++whole_running_;
  const std::optional<Obstacle> obstacle = co_await try_write_back(*session, stripe);
  --whole_running_;
  work_.notify();
  if (obstacle) co_await wait_and_retry(session, stripe, *obstacle);
}

void WriteBack::note_progress_of(const Session& session) {
  cache_.note_progress_of(session);
  progress_.notify();
  if (!cache_.durable_through(intent_writer_.demanded()) || cache_.kept_in_intent_log() == 0) {
    intent_writer_.wake();
  }
}

void WriteBack::note_discarded(const Session& session, uint64_t stripe) {
  cache_.discard(stripe);
  homing_.note_departure(stripe);
  note_progress_of(session);
}

Task<std::optional<WriteOutcome>> WriteBack::send_indexed(const Homing::Parcel& parcel) {
  if (indexed_running_++ == 0) work_.notify();
  const std::optional<WriteOutcome> outcome = co_await homing_.send_home(parcel);
  --indexed_running_;
  co_return outcome;
}

// Returns what the stripe has to wait for. Otherwise its claim has ended.
Task<std::optional<Obstacle>> WriteBack::try_write_back(Session& session, uint64_t stripe) {
  const Homing::Parcel parcel{stripe, [&] {
                                cache_.mark_committed(stripe);
                                note_progress_of(session);
                              }};
  const auto indexed = [&] { return !session.stopped() && homing_.indexed(stripe); };
  std::unique_ptr<Transaction> change;
  std::optional<WriteOutcome> sent;
  while (!sent) {
    change.reset();
    if (indexed()) {
      sent = co_await send_indexed(parcel);
      continue;
    }
    change = session.begin();
    co_await change->add(stripe);
    if (indexed()) continue;
    // The next session may be in use by now, and this lock does not keep its discards away.
    std::vector<BlockWrite> writes;
    if (!session.stopped()) writes = cache_.freeze(stripe);
    sent = WriteOutcome{.committed = !session.stopped()};
    if (writes.empty()) break;
    change->write(stripe, std::move(writes));
    sent = co_await change->commit(parcel.on_durable);
  }
  const WriteOutcome outcome = *sent;
  if (outcome.obstacle != Obstacle::member || session.stopped() || pool_.stopping())
    session.pressure().release(stripe);
  if (outcome.obstacle && !session.stopped() && !pool_.stopping()) {
    cache_.thaw(stripe);
    co_return outcome.obstacle;
  }
  if (cache_.finish(stripe, outcome.committed)) look_again();
  homing_.note_departure(stripe);
  // Not every change makes a commit, and so a call of `on_durable`.
  if (outcome.committed && !session.stopped()) note_progress_of(session);
  progress_.notify();
  co_return std::nullopt;
}

// Slots come free with commits. When none does, a job has to move stripes, and needs their locks.
Task<> WriteBack::wait_and_retry(SessionRef session, uint64_t stripe, Obstacle obstacle) {
  ++blocked_;
  work_.notify();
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
      next = co_await retry_without_space(*session, stripe);
      continue;
    }
    if (next == Obstacle::member) {
      co_await wait_for_members(*session, stripe, waiting);
    } else if (next != Obstacle::departure) {
      co_await session->wait_for_commit(WritePressure::kWaitBeforeMoving);
    }
    next = co_await try_write_back(*session, stripe);
  }
  waiting.end();
  --blocked_;
  work_.notify();
}

// A held write is safe in the intent log, and others go on beside it. It starves only if a flush
// needs its commit, or if such writes fill the cache. Returns when it is worth another try.
Task<> WriteBack::wait_for_members(Session& session, uint64_t stripe,
                                   WritePressure::WaitingWrite& waiting) {
  const auto situation = [&] {
    return std::pair(session.member_changes(), cache_.last_ticket_of(stripe));
  };
  const auto before = situation();
  const Duration end = pool_.runtime().now() + kRetryOfAHeldWrite;
  progress_.notify();

  while (situation() == before && pool_.runtime().now() < end && !session.stopped() &&
         !pool_.stopping()) {
    const uint64_t commit = session.progress().commit;
    co_await pool_.pause(kAgeTick);
    const bool in_the_way = cache_.unlogged_since(stripe) <= intent_writer_.demanded() ||
                            (!has_room(false) && commit == session.progress().commit);
    if (in_the_way) {
      waiting.blocked(Obstacle::member, refusal_for(session, Obstacle::member, stripe),
                      pool_.runtime().now(), false);
    } else {
      waiting.stand_aside(pool_.runtime().now());
    }
  }
}

Task<std::optional<Obstacle>> WriteBack::retry_without_space(Session& session, uint64_t stripe) {
  const auto turn = co_await scout_.acquire();
  if (scout_failed_ && !session.stopped()) co_await pool_.pause(WritePressure::kWaitBeforeMoving);
  const std::optional<Obstacle> obstacle = co_await try_write_back(session, stripe);
  scout_failed_ = obstacle == Obstacle::space;
  co_return obstacle;
}

Task<> WriteBack::write_or_halt(SessionRef session, uint64_t stripe) {
  const std::optional<Obstacle> obstacle = co_await try_write_back(*session, stripe);
  if (!obstacle) co_return;
  cache_.finish(stripe, false);
  session->pressure().release(stripe);
  if (obstacle == Obstacle::commit || obstacle == Obstacle::departure) co_return;
  if (obstacle == Obstacle::space) co_return co_await sleep_for(pool_.runtime(), kAgeTick);
  session->halt(
      "the intent log holds writes that fit neither the write cache nor their stripes yet; "
      "start with all members, and with as much --memory as before");
}

Task<> WriteBack::make_room(SessionRef session) {
  const std::vector<uint64_t> stripes = claim({.written_through = cache_.last_ticket()}).stripes;
  TaskGroup batch(pool_.runtime());
  for (const uint64_t stripe : stripes) batch.start(write_or_halt(session, stripe));
  co_await batch.join();
  // Those of the last session may not have let go of their claims yet.
  if (stripes.empty()) co_await sleep_for(pool_.runtime(), kAgeTick);
}

Task<Status> WriteBack::wait_for_room(bool whole) {
  for (;;) {
    const Status status = co_await pool_.wait_until_ready();
    if (!status || has_room(whole)) co_return status;
    work_.notify();
    co_await progress_.wait();
  }
}

// A client that flushes each write will flush this one too. The members can work on it while the
// answer and the flush are on their way.
void WriteBack::note_write() {
  if (++unflushed_writes_ > 1) lone_writes_ = 0;
  if (lone_writes_ >= kLoneWritesOfAHabit) intent_writer_.demand(cache_.last_ticket());
}

Task<Status> WriteBack::flush() {
  if (std::exchange(unflushed_writes_, 0) == 1) ++lone_writes_;
  const uint64_t ticket = cache_.last_ticket();
  intent_writer_.demand(ticket);
  Status status;
  ++waiting_;
  if (whole_running_ > 0) work_.notify();
  while (status && !cache_.durable_through(ticket)) {
    if (!pool_.ready()) status = co_await pool_.wait_until_ready();
    if (status && !cache_.durable_through(ticket)) co_await progress_.wait();
  }
  --waiting_;
  co_return cache_.durable_through(ticket) ? Status() : status;
}

Task<Status> WriteBack::drain(uint64_t first_stripe, uint64_t end_stripe) {
  const uint64_t ticket = cache_.last_ticket();
  uint64_t next = cache_.next_stripe_through(first_stripe, ticket);
  if (next >= end_stripe) co_return Status();
  home_through_ = ticket;
  cursor_ = next;
  ++waiting_;
  look_again();
  Status status;
  Status passed;
  while (status && next < end_stripe) {
    if (pool_.session()->pressure().held().contains(next)) {
      passed = Error{Errc::refused, refusal_for(*pool_.session(), Obstacle::member, next).message};
      next = cache_.next_stripe_through(next + 1, ticket);
      continue;
    }
    status = co_await pool_.wait_until_ready();
    const bool waits = cache_.next_stripe_through(next, ticket) == next &&
                       !pool_.session()->pressure().held().contains(next);
    if (status && waits) co_await progress_.wait();
    next = cache_.next_stripe_through(next, ticket);
  }
  --waiting_;
  co_return next >= end_stripe ? passed : status;
}

Task<> WriteBack::drain_within(Duration limit) {
  const Duration began = pool_.runtime().now();
  home_through_ = cache_.last_ticket();
  ++waiting_;
  look_again();
  while (!cache_.empty() && pool_.ready() && blocked_ == 0) {
    const Duration spent = pool_.runtime().now() - began;
    // The pace is only a guess until some batches have run.
    const bool hopeless =
        spent > limit / 4 && !pace_.could_empty_cache_in(std::max(limit - spent, 0ns));
    if (spent >= limit || hopeless) break;
    co_await progress_.wait_for(limit / 8);
  }
  --waiting_;
  home_through_ = 0;
}

}  // namespace nmraid
