// Whole stripes go home at once, each to a free slot. The rest goes in sweeps: batches in the order
// of the stripes, one at a time, each of the size that SweepPace gives. Sweeps run
//   - while the scattered blocks are above three quarters of their limit, or of the log,
//   - while clients are idle,
//   - for writes that are half a minute old, or that somebody drains,
//   - and for writes that a flush covers and the intent log cannot take.
// Where sweeps are slow, the first and the last of these spill to the backlog instead. That is
// swept along with the cache while clients are idle, or when the Spiller or the Revoker asks for
// it.

#include "array/cache/write_back.h"

#include <algorithm>

#include "array/cache/pending_writes.h"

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

}  // namespace

WriteBack::WriteBack(Pool& pool, WriteCache& cache, Homing& homing, const BacklogOptions& options)
    : pool_(pool),
      cache_(cache),
      homing_(homing),
      slow_drain_(options.slow_drain),
      tasks_(pool.runtime()),
      work_(pool.runtime()),
      progress_(pool.runtime()),
      intent_writer_(pool, cache,
                     [this] {
                       progress_.notify();
                       if (intent_writer_.overflowing()) look_again();
                     }),
      revoker_(pool, options.most_steps, [this] { look_again(); }),
      spiller_(pool, cache, homing,
               [this] {
                 progress_.notify();
                 intent_writer_.wake();
                 look_again();
               }),
      delivery_(pool, cache, homing, revoker_, tasks_, listen_to_delivery()),
      pace_(pool, cache) {}

Delivery::Listener WriteBack::listen_to_delivery() {
  return {[this](const Session& session) { note_progress_of(session); },
          [this](bool more) {
            if (more) look_again();
            progress_.notify();
          },
          [this] { work_.notify(); },
          [this](uint64_t stripe, bool others_commit) {
            return cache_.unlogged_since(stripe) <= intent_writer_.demanded() ||
                   (!below_limits() && !others_commit);
          }};
}

void WriteBack::look_again() {
  worth_looking_ = true;
  spill_ticket_ = 0;
  work_.notify();
}

Task<> WriteBack::run() {
  tasks_.start(relay_changes());
  tasks_.start(intent_writer_.run());
  while (!pool_.stopping()) {
    if (pool_.session()->writable()) start_work();
    review_ration();
    gather_streams();
    co_await work_.wait();
  }
  pool_.session()->expect_transactions(0);
  co_await tasks_.join();
}

void WriteBack::start_work() {
  const SessionRef session = pool_.session();
  while (delivery_.whole_running() + delivery_.blocked_for_a_while() < kMaxWriteBacks &&
         session->writable()) {
    const auto stripe = cache_.claim_whole();
    if (!stripe) break;
    tasks_.start(delivery_.send_whole(session, *stripe));
  }
  if ((!cache_.empty() || !backlog().empty()) && !ageing_) tasks_.start(age_writes());
  consider_spilling();
  if (!sweeping_ && delivery_.blocked_for_a_while() < kMaxWriteBacks) start_sweep();
}

void WriteBack::consider_spilling() {
  if (cache_.last_ticket() < spill_ticket_) return;
  const bool for_a_flush = flush_waits();
  const bool pressed = for_a_flush || (!delivery_.winding_down() && pace_.spill_due());
  if (pressed && pace_.slower_than(slow_drain_)) {
    spill_ticket_ = cache_.last_ticket() + cache_.capacity() / 32;
    spiller_.try_spill(tasks_, for_a_flush);
  }
  spiller_.tidy_up(tasks_);
}

bool WriteBack::backlog_due() const {
  return revoker_.stuck() || (!backlog().empty() && !delivery_.winding_down() &&
                              (idle() || spiller_.wants_sweep() || ration_waits_for_ring()));
}

// Only free cells, and half of those that are about to be. Taking all at once would keep writers
// waiting until the sweep had passed a quarter of the backlog.
void WriteBack::set_cells_aside(uint64_t coming_free) {
  const uint64_t free = cache_.capacity() - cache_.blocks();
  cache_.set_aside(std::min(cache_.room_for_recalls(), free + coming_free / 2));
}

void WriteBack::start_sweep() {
  const bool with_backlog = backlog_due();
  const uint64_t room = cache_.room();
  with_backlog ? set_cells_aside(0) : cache_.set_aside(0);
  if (cache_.room() > room) progress_.notify();
  // It would pass over the stripes of the spill, and those would hold the ring for another round.
  if (spiller_.spilling() && !revoker_.stuck()) return;
  const bool for_a_flush = flush_waits();
  const bool all_due = !for_a_flush && (idle() || pace_.sweep_due());
  const bool some_due = all_due || (worth_looking_ && home_through_ != 0);
  if (!for_a_flush && !with_backlog && (delivery_.winding_down() || !some_due)) return;
  WriteCache::Claim batch;
  if (for_a_flush) batch = claim({.unlogged_through = intent_writer_.demanded()});
  const auto kind =
      batch.stripes.empty() && with_backlog ? SweepPace::Sweep::backlog : SweepPace::Sweep::cache;
  if (kind == SweepPace::Sweep::backlog) {
    batch = claim_with_backlog();
    uint64_t cached = 0;
    for (const uint64_t stripe : batch.stripes) cached += cache_.count_of(stripe);
    set_cells_aside(cached);
  }
  // A flush that waits only for stripes under way must not hold up the others. Those of the backlog
  // come last, since each costs the manifest a step.
  const uint64_t due = all_due ? cache_.last_ticket() : home_through_;
  if (batch.stripes.empty()) batch = claim({.written_through = due, .not_in = &backlog()});
  if (batch.stripes.empty() && all_due && !backlog().empty())
    batch = claim({.written_through = due});
  worth_looking_ = !batch.stripes.empty();
  if (worth_looking_) tasks_.start(sweep(pool_.session(), kind, std::move(batch)));
}

// It holds only while sweeps and spills follow one another, since nothing else raises it. A stream
// needs room to complete its stripes.
void WriteBack::review_ration() {
  const bool due = (sweeping_ || spiller_.spilling()) &&
                   (spiller_.affordable_share() || ration_waits_for_ring());
  if (due == ration_.holds()) return;
  if (due) return ration_.begin(taken() + 2 * pool_.geometry().stripe_blocks);
  ration_.lift();
  progress_.notify();
}

WriteCache::Claim WriteBack::claim(WriteCache::Choice choice) {
  const SweepPace::Batch most = pace_.next_batch(SweepPace::Sweep::cache, at_leisure());
  return cache_.claim_scattered(choice, cursor_, most.stripes, most.blocks);
}

// Every stripe that has writes, from the cursor on, which goes round.
WriteCache::Claim WriteBack::claim_with_backlog() {
  const SweepPace::Batch most = pace_.next_batch(SweepPace::Sweep::backlog, at_leisure());
  const PendingWrites pending(cache_, backlog());
  WriteCache::Claim batch;
  // Each batch reads in every run, so it takes as many blocks as there are cells for.
  const uint64_t free = cache_.capacity() - (at_leisure() ? cache_.blocks() : cache_.room());
  const uint64_t cells = std::max(free, cache_.room_for_recalls() / 4);
  uint64_t spilled = 0;
  const uint64_t start = cursor_;
  for (const auto& [from, end] : {std::pair(start, kAllStripes), std::pair(uint64_t{0}, start)}) {
    for (uint64_t stripe = from; (stripe = pending.next_stripe(stripe)) < end; ++stripe) {
      if (batch.stripes.size() >= most.stripes || batch.blocks >= most.blocks) return batch;
      const uint64_t count = backlog().count_of(stripe);
      if (spilled > 0 && spilled + count > cells) return batch;
      if ((count == 0 && !cache_.may_claim(stripe)) || !cache_.claim(stripe)) continue;
      batch.stripes.push_back(stripe);
      batch.blocks += count + cache_.count_of(stripe);
      spilled += count;
      cursor_ = stripe + 1;
    }
  }
  return batch;
}

// Each commit sends the heads to the header area and back. While nobody waits for one, a stream
// fills most of the cache between two, and a commit waits for the stripes that are on their way.
void WriteBack::gather_streams() {
  Session& session = *pool_.session();
  const size_t others = waiting_ + delivery_.blocked_for_a_while() + delivery_.indexed_running();
  const bool seeks = session.commit_overhead() > 2ms && !session.in_memory();
  const size_t whole = delivery_.whole_running();
  const bool room = whole > 0 && cache_.blocks() < cache_.capacity() / 8 * 7;
  const size_t streams = others > 0 || sweeping_ ? 0 : room ? kMaxWriteBacks : whole;
  session.expect_transactions(!seeks ? 0 : spiller_.spilling() ? spiller_.underway() : streams);
}

Task<> WriteBack::relay_changes() {
  while (!pool_.stopping()) {
    co_await pool_.wait_for_news();
    spill_ticket_ = 0;
    work_.notify();
    progress_.notify();
    intent_writer_.wake();
    revoker_.wake();
  }
}

Task<> WriteBack::age_writes() {
  ageing_ = true;
  uint64_t to_log = cache_.last_ticket();
  uint64_t to_home = to_log;
  unsigned quiet = 0;
  for (unsigned tick = 1;
       (!cache_.empty() || !backlog().empty()) && !pool_.stopping() && pool_.session()->writable();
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
    if (ration_.holds()) {
      ration_.pay_out();
      progress_.notify();
    }
    spill_ticket_ = 0;
    work_.notify();
  }
  ageing_ = false;
  work_.notify();
}

Task<> WriteBack::sweep(SessionRef session, SweepPace::Sweep kind, WriteCache::Claim claim) {
  sweeping_ = true;
  uint64_t spilled = 0;
  for (const uint64_t stripe : claim.stripes) spilled += session->backlog().count_of(stripe);
  const Duration took = co_await delivery_.send_batch(session, claim.stripes);
  ration_.earn(spiller_.affordable_share().value_or(1) * static_cast<double>(spilled));
  ration_.pay_out();
  pace_.record(kind, {claim.stripes.size(), claim.blocks}, took);
  if (cache_.empty() && idle()) {
    intent_writer_.tidy_up();
    // A failure has halted the session. A backlog ends with a checkpoint of its own.
    if (!session->backlog().open()) static_cast<void>(co_await session->checkpoint());
  }
  // Lets clients in between two batches, also on members that answer at once.
  progress_.notify();
  co_await yield(pool_.runtime());
  sweeping_ = false;
  look_again();
}

void WriteBack::note_progress_of(const Session& session) {
  cache_.note_progress_of(session);
  progress_.notify();
  if (!cache_.durable_through(intent_writer_.demanded()) || cache_.kept_in_intent_log() == 0) {
    intent_writer_.wake();
  }
}

Task<bool> WriteBack::commit_discard(Session& session, uint64_t stripe) {
  const std::unique_ptr<Transaction> change = session.begin();
  co_await change->add(stripe);
  if (pool_.stopping()) co_return false;
  change->discard(stripe);
  const WriteOutcome outcome = co_await change->commit(nullptr);
  co_return outcome.committed;
}

// Cached blocks go last: a kill in between must not bring older ones back.
Task<> WriteBack::discard(SessionRef session, uint64_t stripe) {
  cache_.begin_trim(stripe);
  while (cache_.frozen(stripe)) co_await progress_.wait();
  bool done = co_await commit_discard(*session, stripe);
  if (done && session->backlog().has(stripe)) {
    done = co_await revoker_.revoke(session, stripe);
    done = done && !session->stopped();
  }
  if (done) {
    cache_.discard(stripe);
    homing_.note_departure(stripe);
    note_progress_of(*session);
  }
  cache_.end_trim(stripe);
  if (!done) look_again();
}

Task<> WriteBack::make_room(SessionRef session) {
  for (size_t tried = 0; tried < std::max<size_t>(cache_.stripes(), 1) && !session->stopped();) {
    const WriteCache::Claim batch =
        revoker_.stuck() ? claim_with_backlog() : claim({.written_through = cache_.last_ticket()});
    // Those of the last session may not have let go of their claims yet.
    if (batch.stripes.empty()) co_return co_await progress_.wait_for(kAgeTick);
    const size_t stuck = co_await delivery_.send_batch_once(session, batch.stripes);
    if (stuck < batch.stripes.size()) co_return co_await revoker_.wait_for_round();
    tried += stuck;
  }
  session->halt(
      "the intent log holds writes that fit neither the write cache nor their stripes yet; "
      "start with all members, and with as much --memory as before");
}

Task<Status> WriteBack::wait_for_room(bool whole) {
  for (;;) {
    const Status status = co_await pool_.wait_until_ready();
    if (!status || has_room(whole)) co_return status;
    work_.notify();
    ++writers_waiting_;
    co_await progress_.wait();
    --writers_waiting_;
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
  if (delivery_.whole_running() > 0) work_.notify();
  while (status && !cache_.durable_through(ticket)) {
    if (!pool_.ready()) status = co_await pool_.wait_until_ready();
    if (status && !cache_.durable_through(ticket)) co_await progress_.wait();
  }
  --waiting_;
  co_return cache_.durable_through(ticket) ? Status() : status;
}

// With spills paused, all that the backlog has is from before the call.
Task<Status> WriteBack::drain(uint64_t first_stripe, uint64_t end_stripe) {
  const uint64_t ticket = cache_.last_ticket();
  const auto next_from = [&](uint64_t stripe) {
    return std::min(cache_.next_stripe_through(stripe, ticket), backlog().next_stripe(stripe));
  };
  const auto held = [&](uint64_t stripe) {
    return pool_.session()->pressure().held().contains(stripe);
  };
  uint64_t next = next_from(first_stripe);
  if (next >= end_stripe) co_return Status();
  const Spiller::Pause pause(spiller_);
  home_through_ = ticket;
  cursor_ = next;
  ++waiting_;
  look_again();
  Status status;
  Status passed;
  while (status && next < end_stripe) {
    if (held(next)) {
      passed = Error{Errc::refused, delivery_.refusal_of_held(next).message};
      next = next_from(next + 1);
      continue;
    }
    // Going round the whole backlog could take minutes.
    if (!backlog().empty()) cursor_ = next;
    status = co_await pool_.wait_until_ready();
    if (status && next_from(next) == next && !held(next)) co_await progress_.wait();
    next = next_from(next);
  }
  --waiting_;
  co_return next >= end_stripe ? passed : status;
}

Task<Status> WriteBack::close_backlog() {
  const Spiller::Pause pause(spiller_);
  look_again();
  Status status;
  while (status && (backlog().open() || spiller_.spilling())) {
    status = co_await pool_.wait_until_ready();
    if (status && !backlog().empty()) {
      const uint64_t stripe = backlog().next_stripe(0);
      status = co_await drain(stripe, stripe + 1);
    } else if (status && (backlog().open() || spiller_.spilling())) {
      co_await progress_.wait();
    }
  }
  co_return status;
}

// A backlog stays, and takes what the log has no room for.
Task<> WriteBack::drain_within(Duration limit) {
  const Duration began = pool_.runtime().now();
  home_through_ = cache_.last_ticket();
  ++waiting_;
  look_again();
  while (!cache_.empty() && backlog().empty() && pool_.ready() && delivery_.blocked() == 0) {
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
