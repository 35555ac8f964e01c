// A spill:
//   1. Open the ring in the manifest, if it is closed.
//   2. Freeze the oldest writes of stripes that have a slot, all of one era.
//   3. Commit their blocks and a list as whole stripes, at the ring's head.
//   4. Enter them in the backlog. To the cache and the intent log, that is like their commit.
//
// Invariants: one task runs at a time. A spill begins only when the ring has no stripe outside its
// runs, and leaves a number free behind it. The ring takes at most half of the slots that the
// volumes have neither written nor claimed.

#include "array/cache/spiller.h"

#include <algorithm>
#include <map>

#include "async/random_id.h"
#include "base/log.h"

namespace nmraid {

namespace {

using namespace std::chrono_literals;

constexpr Duration kRestOfTheSpiller = 2s;
constexpr Duration kLongestStayInTheBacklog = 10min;
constexpr size_t kRingStripesFreedAtOnce = 512;
// In blocks.
constexpr uint64_t kLeastSpill = 256;
constexpr uint64_t kLeastSpillForAFlush = 32;
constexpr double kLeastShare = 0.125;

bool crowded(uint64_t used, uint64_t limit) {
  return 4 * used >= 3 * limit;
}

Task<> discard_ring_stripe(Session& session, uint64_t stripe, bool& freed) {
  const std::unique_ptr<Transaction> change = session.begin();
  co_await change->add(stripe);
  change->discard(stripe);
  const WriteOutcome outcome = co_await change->commit(nullptr);
  freed = freed && outcome.committed;
}

}  // namespace

// A move counts on the free slots.
bool Spiller::allowed() const {
  const Session& session = *pool_.session();
  return pauses_ == 0 && session.may_have_backlog() && !session.moving() &&
         !session.pressure().wants_move() && session.accepts_writes();
}

Spiller::Limits Spiller::limits() const {
  const Homing::Leeway leeway = homing_.leeway();
  const uint64_t numbers = pool_.session()->backlog().area().stripes.count;
  return {beyond(pool_.memory().backlog, leeway.memory_taken) / Backlog::kBytesOfAnEntry,
          std::min(beyond(numbers, 1), leeway.slots / 2)};
}

// In blocks.
uint64_t Spiller::room_in_ring() const {
  const Backlog& backlog = pool_.session()->backlog();
  return beyond(limits().slots, backlog.head() - backlog.tail() + 1) * backlog.area().stripe_blocks;
}

uint64_t Spiller::room() const {
  const Backlog& backlog = pool_.session()->backlog();
  if (backlog.runs() >= BacklogRecord::kMostRuns) return 0;
  return std::min(
      {beyond(limits().entries, backlog.count()), room_in_ring(), backlog.area().most_entries});
}

bool Spiller::ring_crowded() const {
  const Backlog& backlog = pool_.session()->backlog();
  return crowded(backlog.head() - backlog.tail() + 1, limits().slots) ||
         crowded(backlog.runs(), BacklogRecord::kMostRuns);
}

bool Spiller::wants_sweep() const {
  const Backlog& backlog = pool_.session()->backlog();
  if (backlog.empty()) return false;
  return !allowed() || crowded(backlog.count(), limits().entries) || ring_crowded() ||
         pool_.runtime().now() - backlog.oldest_time() >= kLongestStayInTheBacklog;
}

// An entry's memory is free as soon as its block is home, but the ring only when a whole run is.
std::optional<double> Spiller::affordable_share() const {
  const Backlog& backlog = pool_.session()->backlog();
  if (backlog.empty() || !allowed()) return {};
  if (!ring_crowded())
    return 16 * backlog.count() >= 15 * limits().entries ? std::optional(1.0) : std::nullopt;
  const uint64_t blocks_of_a_run =
      (backlog.head() - backlog.tail()) * backlog.area().stripe_blocks / backlog.runs();
  const uint64_t room =
      std::min(room_in_ring(), beyond(BacklogRecord::kMostRuns, backlog.runs()) * blocks_of_a_run);
  return std::clamp(static_cast<double>(room) / static_cast<double>(backlog.count()), kLeastShare,
                    1.0);
}

// A stripe's first write needs no reads, so it goes home as cheaply.
Spiller::Choice Spiller::choose(uint64_t least_blocks, uint64_t most_blocks) const {
  const Session& session = *pool_.session();
  const Backlog& backlog = session.backlog();
  std::vector<WriteCache::Oldest> candidates = cache_.oldest_writes();
  std::erase_if(candidates, [&](const WriteCache::Oldest& it) {
    return !session.written().has(it.stripe) ||
           (it.era < backlog.last_era() && backlog.count_of(it.stripe, {it.era + 1}) > 0);
  });
  if (candidates.empty()) return {};
  std::map<Era, uint64_t> blocks_by_era;
  for (const WriteCache::Oldest& it : candidates) blocks_by_era[it.era] += it.blocks;
  const auto blocks_of = [](const auto& item) { return item.second; };
  Choice choice{std::ranges::max_element(blocks_by_era, {}, blocks_of)->first};

  std::ranges::sort(candidates, {}, &WriteCache::Oldest::last_ticket);
  uint64_t blocks = 0;
  for (const WriteCache::Oldest& it : candidates) {
    if (it.era != choice.era || blocks + it.blocks > most_blocks) continue;
    blocks += it.blocks;
    choice.stripes.push_back(it.stripe);
  }
  if (blocks < least_blocks) return {};
  std::ranges::sort(choice.stripes);
  return choice;
}

void Spiller::try_spill(TaskGroup& tasks, bool for_a_flush) {
  if (work_ != Work::none || pool_.runtime().now() < rests_until_ || !allowed()) return;
  const SessionRef& session = pool_.session();
  const uint64_t span = session->backlog().area().stripe_blocks;
  const uint64_t blocks = cache_.scattered_blocks();
  const uint64_t least = for_a_flush ? std::min(span, kLeastSpillForAFlush)
                                     : std::max(std::min(span, kLeastSpill), blocks / 4);
  // The newest stay, since they are the likeliest to be written or read again.
  const uint64_t most = std::min(for_a_flush ? blocks : blocks - blocks / 8, room());
  if (most < least || !needless_stripes(1).empty()) return;
  Choice choice = choose(least, most);
  if (choice.stripes.empty()) return;
  tasks.start(perform(
      Work::spill, session->backlog().open() ? spill(session, std::move(choice)) : open(session)));
}

void Spiller::tidy_up(TaskGroup& tasks) {
  const SessionRef& session = pool_.session();
  const Backlog& backlog = session->backlog();
  if (work_ != Work::none || !backlog.open()) return;
  if (!needless_stripes(1).empty()) {
    tasks.start(perform(Work::tidying, free_stripes(session)));
  } else if (backlog.empty()) {
    tasks.start(perform(Work::tidying, close(session)));
  }
}

Task<> Spiller::perform(Work work, Task<bool> task) {
  work_ = work;
  const bool goes_on = co_await task;
  if (!goes_on) rests_until_ = pool_.runtime().now() + kRestOfTheSpiller;
  work_ = Work::none;
  on_change_();
}

Task<bool> Spiller::open(SessionRef session) {
  const Status opened = co_await session->set_backlog_id(random_id(pool_.runtime()));
  if (opened) homing_.note_borrowing();
  co_return static_cast<bool>(opened);
}

Task<> Spiller::write_stripe(Session& session, uint64_t position, std::span<const Buffer> blocks,
                             bool& written) {
  std::vector<BlockWrite> writes;
  for (uint32_t block = 0; block < blocks.size(); ++block) {
    if (!blocks[block].empty()) writes.push_back({block, blocks[block]});
  }
  const uint64_t stripe = session.backlog().area().stripe_at(position);
  ++underway_;
  const std::unique_ptr<Transaction> change = session.begin();
  co_await change->add(stripe);
  change->write(stripe, std::move(writes));
  const WriteOutcome outcome = co_await change->commit(nullptr);
  written = written && outcome.committed;
  --underway_;
  on_change_();
}

Task<bool> Spiller::spill(SessionRef session, Choice choice) {
  Backlog& backlog = session->backlog();
  const uint64_t span = backlog.area().stripe_blocks;
  BacklogList list{choice.era};
  Buffers stored;
  for (const uint64_t stripe : choice.stripes) {
    require(cache_.claim(stripe), "a spill takes stripes that nobody has claimed");
    for (BlockWrite& write : cache_.freeze(stripe, choice.era + 1)) {
      // A stripe of nothing but zeros could be freed by a repair, and its run would seem cut short.
      const bool has_bytes = !write.bytes.empty() && !all_zeros(write.bytes.span());
      auto& kind = has_bytes ? list.stored : write.bytes.empty() ? list.trimmed : list.zeroed;
      kind.push_back(stripe * span + write.block);
      if (has_bytes) stored.push_back(std::move(write.bytes));
    }
  }
  const Buffers pages = encode_backlog_list(session->label().array, backlog.area(),
                                            backlog.record().id, backlog.head(), list);
  backlog.slots_under_way = list.stripes(span);
  bool written = true;
  TaskGroup writes(pool_.runtime());
  writes.start(write_stripe(*session, backlog.head(), pages, written));
  for (uint64_t first = 0; first < stored.size(); first += span) {
    const auto blocks = std::span(stored).subspan(first, std::min(span, stored.size() - first));
    writes.start(write_stripe(*session, backlog.head() + 1 + first / span, blocks, written));
  }
  on_change_();
  co_await writes.join();
  backlog.slots_under_way = 0;

  written = written && !session->stopped();
  if (written) {
    log_debug("spilled {} blocks to position {}", list.stored.size(), backlog.head());
    backlog.add(list, pool_.runtime().now());
    spilled_ += list.stored.size() + list.trimmed.size() + list.zeroed.size();
    cache_.note_progress_of(*session);
  }
  for (const uint64_t stripe : choice.stripes) {
    cache_.finish(stripe, written);
    homing_.note_departure(stripe);
  }
  co_return written;
}

// Those behind the tail, and those of a spill that was cut short.
std::vector<uint64_t> Spiller::needless_stripes(size_t most) const {
  const Session& session = *pool_.session();
  const Backlog& backlog = session.backlog();
  const StripeRun ring = backlog.area().stripes;
  std::vector<uint64_t> stripes;
  const uint64_t end = backlog.tail() + ring.count;
  for (uint64_t position = backlog.head(); position < end && stripes.size() < most;) {
    const uint64_t first = backlog.area().stripe_at(position);
    const uint64_t stop = std::min(ring.end(), first + end - position);
    const uint64_t next = session.written().next_written(first, stop);
    if (next < stop) stripes.push_back(next);
    position += std::min(next + 1, stop) - first;
  }
  return stripes;
}

Task<bool> Spiller::free_stripes(SessionRef session) {
  bool freed = true;
  TaskGroup discards(pool_.runtime());
  for (const uint64_t stripe : needless_stripes(kRingStripesFreedAtOnce))
    discards.start(discard_ring_stripe(*session, stripe, freed));
  co_await discards.join();
  if (!freed && !session->stopped()) co_await pool_.pause(WritePressure::kWaitBeforeMoving);
  co_return freed;
}

// A start may have found runs in which nothing counts any more. They go first.
Task<bool> Spiller::close(SessionRef session) {
  const Backlog& backlog = session->backlog();
  Task<Status> change = backlog.tail() == backlog.head()
                            ? session->set_backlog_id(0)
                            : session->revise_backlog(BacklogRecord::kMostSteps);
  // A failure has halted the session.
  static_cast<void>(co_await change);
  co_return false;
}

}  // namespace nmraid
