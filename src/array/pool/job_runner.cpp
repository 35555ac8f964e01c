// The runner takes one turn after another. In each it does the first of these that is due:
//   1. A change of members that the array makes by itself (seating.h).
//   2. A switch, when other work has become more urgent than the job, or the store was reloaded.
//      The order is rebuild, move, scrub. A job saves its progress, and later goes on from there.
//   3. A step of the job, followed by the rest that the rate and the clients call for.
//
// Invariants:
//   - Commands take the same turn, so a command and a step never overlap.
//   - A job works on one store. After a reload a new job starts from what the members record.
//   - Only a pause or a cancel of the rebuild itself holds it, and only until the next failure.

#include "array/pool/job_runner.h"

#include <algorithm>
#include <set>

#include "array/api/names.h"
#include "array/pool/jobs/mover.h"
#include "array/pool/jobs/rebuild.h"
#include "array/pool/jobs/scrub.h"

namespace nmraid {
namespace {

using namespace std::chrono_literals;

constexpr uint64_t kStepBytes = 128 * kMiB;
constexpr uint64_t kStepBytesBesideClients = 32 * kMiB;
constexpr uint64_t kMostStripesInAStep = 128;
// Under a rate, a step takes this long at most, so that a command soon gets its turn.
constexpr uint64_t kStepsPerSecond = 10;
// Early saves let a member that keeps dropping out get somewhere.
constexpr Duration kFirstSaveInterval = 100ms;
constexpr Duration kLongestSaveInterval = 1s;

}  // namespace

JobRunner::Work JobRunner::wanted() const {
  const Store& store = *holder_.store();
  if (rebuild_due() && (!pressed() || store.pressure.move_deferred())) return Work::rebuild;
  if (store.manifest.jobs.moving) return Work::move;
  return store.manifest.jobs.scrubbing ? Work::scrub : Work::none;
}

JobKind JobRunner::kind_of(Work work) const {
  const Store& store = *holder_.store();
  if (work == Work::move) return Mover::kind_of(store.manifest, store.roster, store.space);
  return work == Work::rebuild ? JobKind::rebuild : JobKind::scrub;
}

bool JobRunner::rebuild_suspended() const {
  const Roster& roster = holder_.store()->roster;
  return suspended_with_.store.lock() == holder_.store() &&
         suspended_with_.arrivals == roster.arrivals() &&
         suspended_with_.departures == roster.departures();
}

bool JobRunner::rebuild_due() const {
  return !rebuild_suspended() && Rebuild::needed(holder_.store()->roster);
}

bool JobRunner::pressed() const {
  return holder_.store()->pressure.wants_move() && holder_.store()->manifest.jobs.moving;
}

bool JobRunner::held(Work work) const {
  const JobsRecord& jobs = holder_.store()->manifest.jobs;
  return jobs.paused && (jobs.rebuild_paused || kind_of(work) != JobKind::rebuild);
}

std::vector<JobRunner::Work> JobRunner::work_of(Awaited jobs) const {
  if (jobs == Awaited::scrub) return {Work::scrub};
  if (jobs == Awaited::layout) return {Work::move};
  if (jobs == Awaited::all) return {Work::rebuild, Work::move, Work::scrub};
  if (holder_.store()->manifest.jobs.moving && kind_of(Work::move) == JobKind::rebuild)
    return {Work::rebuild, Work::move};
  return {Work::rebuild};
}

bool JobRunner::busy(Awaited jobs) const {
  const Store& store = *holder_.store();
  const auto unfinished = [&](Work work) {
    if (work == work_) return true;
    if (work == Work::rebuild) return rebuild_due();
    return work == Work::move ? store.manifest.jobs.moving : store.manifest.jobs.scrubbing;
  };
  // A move that has made up for a member is under way until it has recorded its end.
  const bool evacuating =
      jobs == Awaited::redundancy && job_ && kind_ == JobKind::rebuild && job_->done();
  return in_seat_action_ || evacuating || std::ranges::any_of(work_of(jobs), unfinished) ||
         store.seating.next_action();
}

std::unique_ptr<Job> JobRunner::make_job(Work work, Store& store) const {
  if (work == Work::rebuild)
    return std::make_unique<Rebuild>(
        Rebuild::Parts{store.context, store.roster, store.condition, store.damage, store.keeper,
                       store.space, store.map, store.gate, store.journal, store.margins,
                       store.reader, store.writer, store.repair, store.metadata});
  if (work == Work::move)
    return std::make_unique<Mover>(Mover::Parts{
        store.context, store.roster, store.condition, store.reservations, store.damage,
        store.keeper, store.manifest, store.space, store.allocator, store.map, store.pressure,
        store.gate, store.journal, store.reader, store.writer, store.drain_plan, user_});
  return std::make_unique<Scrub>(
      Scrub::Parts{store.context, store.roster, store.reservations, store.keeper, store.manifest,
                   store.space, store.map, store.versions, store.gate, store.journal, store.reader,
                   store.writer, store.repair, store.metadata});
}

void JobRunner::emit(EventKind kind, LogLevel level, const std::string& what) const {
  store_->context.emit(level, kind, fmt::format("the {} {}", name_of(kind_), what));
}

// Starts and lifts what the state of the array calls for, with no command.
void JobRunner::follow_array(Store& store) {
  if (!rebuild_due()) store.pressure.defer_move(false);
  const JobsRecord& jobs = store.manifest.jobs;
  store.pressure.note_heard();
  if (store.pressure.wants_move() && !move_failed_ && !jobs.moving) {
    if (store.drain_plan.moves_due().any() || store.drain_plan.outgrows_open_seats())
      store.keeper.apply(edit::BeginMove{});
  }
  const StoreRef last = seen_.store.lock();
  const bool new_failure =
      store.roster.departures() != (last == holder_.store() ? seen_.departures : 0);
  seen_ = {holder_.store(), store.roster.arrivals(), store.roster.departures()};
  // A pause with no job would show nowhere, and hold up the next.
  const bool idle = jobs.paused && wanted() == Work::none;
  if (!store.writable() || !(idle || (new_failure && jobs.rebuild_paused))) return;
  store.keeper.apply(edit::LiftPause{idle});
}

Task<> JobRunner::run() {
  while (!holder_.stopping()) {
    Store& store = *holder_.store();
    follow_array(store);
    const bool may_step = job_ && (!held(work_) || pressed());
    const bool urgent = wanted() != work_ || (job_ && store_ != holder_.store());
    const Duration rest = pressed() ? 0s : not_before_ - holder_.runtime().now();
    const bool ready = store.writable();
    if (ready && (urgent || store.seating.next_action() || (may_step && rest <= 0s))) {
      co_await advance();
      co_await yield(holder_.runtime());
    } else if (ready && may_step) {
      co_await holder_.wake().wait_for(rest);
    } else {
      co_await holder_.wake().wait();
    }
  }
  const auto turn = co_await turn_.acquire();
  if (job_ && store_->writable()) co_await job_->save();
  job_.reset();
}

Task<> JobRunner::advance() {
  const auto turn = co_await turn_.acquire();
  const StoreRef store = holder_.store();
  if (holder_.stopping() || !store->writable()) co_return;
  const WritePressure::JobStep at_work(store->pressure);
  if (auto action = store->seating.next_action()) {
    in_seat_action_ = true;
    co_await store->seating.carry_out(std::move(*action));
    in_seat_action_ = false;
  } else if (wanted() != work_ || store_ != store) {
    co_await switch_to(wanted());
  } else if (job_ && (!held(work_) || pressed())) {
    co_await run_step();
  }
  holder_.wake().notify();
}

Task<> JobRunner::switch_to(Work work) {
  const StoreRef store = holder_.store();
  // Between two steps, a rebuild may have lost the last member that it was for.
  if (job_ && store_ == store && job_->done()) conclude();
  if (job_ && store_ == store) co_await job_->save();
  job_.reset();
  store_ = store;
  work_ = work;
  if (work == Work::none) co_return;
  job_ = make_job(work, *store_);
  kind_ = job_->kind();
  // The new job answers for the redundancy, the layout or the check from here on.
  ending(work).failure.reset();
  if (kind_ == JobKind::rebuild) ending(Work::rebuild).failure.reset();
  client_requests_ = holder_.client_requests();
  bytes_worked_ = 0;
  time_worked_ = {};
  save_interval_ = kFirstSaveInterval;
  not_before_ = holder_.runtime().now();
  next_save_ = not_before_ + save_interval_;
  emit(EventKind::job_started, LogLevel::info, "has started");
}

Task<> JobRunner::run_step() {
  require(store_ == holder_.store() && store_->writable(), "a step begins on the writable store");
  const uint64_t stripe_size = store_->context.geometry().stripe_size();
  const uint64_t rate = store_->manifest.jobs.rate;
  const uint64_t requests = holder_.client_requests();
  uint64_t bytes = requests != client_requests_ ? kStepBytesBesideClients : kStepBytes;
  if (rate != 0) bytes = std::min(bytes, rate / kStepsPerSecond);
  const Duration start = holder_.runtime().now();
  const auto stripes =
      co_await job_->step(std::clamp<uint64_t>(bytes / stripe_size, 1, kMostStripesInAStep));
  if (store_->stopped()) co_return;
  if (!stripes && work_ == Work::move && rebuild_due()) {
    store_->pressure.defer_move(true);
    co_return;
  }
  if (!stripes) {
    record_failure(stripes.error());
    if (work_ == Work::move) move_failed_ = stripes.error();
    give_up(work_);
    static_cast<void>(co_await store_->journal.save());
    co_return;
  }
  if (job_->done()) co_return conclude();

  bytes = *stripes * stripe_size;
  const Duration took = holder_.runtime().now() - start;
  const bool clients = std::exchange(client_requests_, requests) != holder_.client_requests();
  // Beside clients, a job works for two fifths of the time.
  Duration period = clients ? took * 5 / 2 : took;
  if (rate != 0)
    period = std::max(period, Duration(static_cast<int64_t>(1e9 * static_cast<double>(bytes) /
                                                            static_cast<double>(rate))));
  not_before_ = start + period;
  bytes_worked_ += bytes;
  time_worked_ += period;
  if (holder_.runtime().now() < next_save_) co_return;
  co_await job_->save();
  save_interval_ = std::min(save_interval_ * 2, kLongestSaveInterval);
  next_save_ = holder_.runtime().now() + save_interval_;
}

void JobRunner::conclude() {
  const bool rebuilt = work_ == Work::rebuild;
  if (const Status outcome = job_->outcome(); !outcome) {
    record_failure(outcome.error());
  } else {
    if (rebuilt) move_failed_.reset();
    const bool others_away = rebuilt && !store_->seating.lost_seats().empty();
    emit(EventKind::job_finished, LogLevel::info,
         others_away ? "has ended with a member away" : "has finished");
  }
  end_job();
}

void JobRunner::record_failure(const Error& error) {
  ending(work_).kind = kind_;
  ending(work_).failure = error;
  ending(work_).failed_at = holder_.runtime().now();
  emit(EventKind::job_failed, LogLevel::error, "has failed: " + error.message);
}

void JobRunner::give_up(Work work) {
  Store& store = *holder_.store();
  if (work == Work::rebuild) {
    suspended_with_ = {holder_.store(), store.roster.arrivals(), store.roster.departures()};
  }
  if (work == Work::scrub) store.keeper.apply(edit::AbandonScrub{});
  if (work == Work::move) store.keeper.apply(edit::AbandonMove{});
  end_job();
}

void JobRunner::end_job() {
  job_.reset();
  work_ = Work::none;
  holder_.wake().notify();
}

void JobRunner::wake() {
  for (Ending& last : endings_) last.failure.reset();
  move_failed_.reset();
  suspended_with_ = {};
  holder_.wake().notify();
}

void JobRunner::rate_changed() {
  not_before_ = holder_.runtime().now();
  bytes_worked_ = 0;
  time_worked_ = {};
  holder_.wake().notify();
}

Task<Status> JobRunner::pause(bool paused) {
  require(!turn_.idle(), "a command holds the turn");
  const StoreRef store = holder_.store();
  // A failure that came before this command must not lift its pause.
  follow_array(*store);
  const Work work = wanted();
  const bool pauses = paused && work != Work::none;
  store->keeper.apply(edit::PauseJobs{pauses, pauses && kind_of(work) == JobKind::rebuild});
  holder_.wake().notify();
  if (job_ && store_ == store) co_await job_->save();
  co_return co_await store->journal.save();
}

Task<Status> JobRunner::cancel() {
  require(!turn_.idle(), "a command holds the turn");
  const Work work = wanted();
  if (work == Work::none) co_return fail(Errc::not_found, "no job is running");
  const StoreRef store = holder_.store();
  const JobKind kind = kind_of(work);
  const Membership before{store, store->roster.arrivals(), store->roster.departures()};
  if (held(work)) store->keeper.apply(edit::PauseJobs{false, false});
  if (job_ && store_ == store) co_await job_->save();
  bool undone = false;
  if (work == Work::rebuild) undone = co_await store->handover.undo_replacements();
  if (store->stopped()) co_return store->problem();
  ++ending(work).cancellations;
  give_up(work);
  // What is left after a replacement was undone makes up for real failures, and goes on.
  if (work == Work::rebuild) suspended_with_ = undone ? Membership() : before;
  store->context.emit(LogLevel::info, EventKind::job_cancelled,
                      fmt::format("the {} was cancelled", name_of(kind)));
  co_return co_await store->journal.save();
}

// A rebuild whose member has lost its connection goes on by itself if that is soon back.
Duration JobRunner::patience_for_return() const {
  const Ending& last = ending(Work::rebuild);
  const bool expected =
      std::ranges::any_of(holder_.store()->roster.members(), [](const MemberRef& member) {
        return !member->drive && member->expected_back() && !member->spare();
      });
  if (!last.failure || !expected || holder_.stopping()) return 0s;
  return last.failed_at + holder_.grace() - holder_.runtime().now();
}

Task<Status> JobRunner::wait(Awaited jobs) {
  const std::array<Ending, 4> before = endings_;
  // A move may be awaited for a while only, and how it ends still counts.
  std::set<Work> awaited;
  for (;;) {
    for (const Work work : work_of(jobs)) awaited.insert(work);
    for (const Work work : awaited) {
      if (ending(work).cancellations != before.at(static_cast<size_t>(work)).cancellations) {
        co_return fail(Errc::refused, "the job was cancelled");
      }
    }
    if (!holder_.ready() && (busy(jobs) || holder_.stopping())) {
      const Status status = co_await holder_.wait_until_ready();
      // Jobs go on while writes wait for room or for a member.
      if (!status && (holder_.stopping() || !holder_.store()->writable()) &&
          status.error().code != Errc::no_space)
        co_return status;
    }
    Duration patience = Duration::max();
    if (!busy(jobs)) patience = awaited.contains(Work::rebuild) ? patience_for_return() : 0s;
    if (patience <= 0s) break;
    co_await holder_.wake().wait_for(patience);
  }
  for (const Work work : awaited) {
    if (ending(work).failure) co_return *ending(work).failure;
  }
  co_return Status();
}

void JobRunner::describe(ArrayStatus& array) const {
  array.job = job_status();
  array.move_failed = move_failed_;
  for (const Ending& last : endings_) {
    if (!last.failure || !array.job_failure.empty()) continue;
    array.job_failure =
        fmt::format("the {} has failed: {}", name_of(last.kind), last.failure->message);
  }
  if (!rebuild_suspended()) return;
  array.rebuild_stopped = Rebuild::needed(holder_.store()->roster);
  for (MemberStatus& member : array.members) {
    if (member.state == MemberState::rebuilding) member.state = MemberState::stale;
  }
}

std::optional<JobStatus> JobRunner::job_status() const {
  const Store& store = *holder_.store();
  const Work work = job_ && store_ == holder_.store() ? work_ : wanted();
  if (work == Work::none) return {};
  JobStatus status{.kind = kind_of(work), .paused = held(work)};
  const uint64_t stripe_size = store.context.geometry().stripe_size();
  status.total = store.space.used_slots() * stripe_size;
  if (!job_ || store_ != holder_.store()) return status;
  status.done = std::min(job_->progress().done * stripe_size, status.total);
  auto rate = static_cast<double>(store.manifest.jobs.rate);
  // Until a step has been timed, the limit is the best guess.
  if (bytes_worked_ > 0 && time_worked_ > 0s)
    rate = static_cast<double>(bytes_worked_) / std::chrono::duration<double>(time_worked_).count();
  status.bytes_per_second = static_cast<uint64_t>(rate);
  if (status.bytes_per_second > 0)
    status.eta_seconds = divide_up(status.total - status.done, status.bytes_per_second);
  return status;
}

}  // namespace nmraid
