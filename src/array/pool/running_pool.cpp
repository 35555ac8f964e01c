// Starting:
//   1. Load a store from the candidates. This writes nothing.
//   2. Start the upkeep, the jobs, and the supervisor, which activates the store and replaces it
//      whenever it halts.
//
// Stopping:
//   1. End the background tasks.
//   2. Checkpoint. If the user's writes are all durable, record that none waits in the cache.
//   3. Halt the store, and close the members.
//
// Invariant: a stop ends in bounded time, whatever waits for room.

#include "array/pool/running_pool.h"

#include <algorithm>

#include "array/pool/assembly/first_load.h"
#include "array/pool/assembly/store_session.h"
#include "array/pool/assembly/upkeep.h"

namespace nmraid {

namespace {

constexpr Duration kLongestGrace = std::chrono::seconds(10);

}  // namespace

RunningPool::RunningPool(Runtime& runtime, DeviceOpener& opener, const ArrayOptions& options,
                         PoolUser& user)
    : StoreInUse(runtime, options.memory, std::min(options.member_timeout, kLongestGrace)),
      opener_(opener),
      options_(options),
      load_options_{options.name,
                    options.uuid,
                    options.memory,
                    options.on_event,
                    options.read_only,
                    options.force,
                    {},
                    options.recall,
                    options.leaves_of_a_small_map,
                    options.discard,
                    0,
                    [this] { return hurried_ ? Duration() : options_.longest_wait; },
                    options.remember},
      user_(user),
      supervisor_(*this, opener, load_options_, options.member_timeout),
      jobs_(*this, user) {}

DriveRef RunningPool::make_drive(Candidate candidate) const {
  return std::make_shared<Drive>(runtime_, std::move(candidate), options_.member_timeout);
}

Task<Status> RunningPool::load(std::vector<Candidate> candidates) {
  FirstLoad first(runtime_, opener_, options_, std::move(candidates));
  auto loaded = co_await first.run(wake_, load_options_);
  const std::vector<DriveRef>& drives = first.drives();
  if (loaded && loaded->incomplete && !options_.force && !options_.read_only) {
    std::string absent;
    for (const MemberRef& member : loaded->store->roster.members()) {
      if (!member->drive && !member->spare()) absent += ", " + member->title();
    }
    loaded = nmraid::fail(
        Errc::refused,
        "more members are missing than the array can lose: {}. Connect them, and if nmraid does "
        "not find them by itself, give their paths after the array's name. If they are gone for "
        "good, read what is left with --read-only or 'nmraid extract'",
        absent.substr(2));
  }
  if (loaded) {
    StoreSession session(loaded->store);
    const Status studied = co_await user_.study(session);
    if (!studied) loaded = studied.error();
  }
  if (!loaded) {
    for (const DriveRef& drive : drives) drive->close();
    co_return loaded.error();
  }
  use(loaded->store);
  close_unused(*store(), drives);
  for (const MemberRef& member : store()->roster.members()) {
    member->expect_back(std::ranges::count(options_.unreachable, member->path) != 0);
    if (!member->drive && first.silent(member->path) && !member->kept_out())
      member->expect_late(runtime_.now(), member->expected_back(), nullptr);
  }
  if (store()->stopped() && !options_.read_only) {
    log_warning("starting read-only: {}", store()->condition.reason());
  }

  if (const uint64_t stripe = store()->space.stripe_memory();
      stripe > 8 * kMiB + options_.memory / 8) {
    log_warning("a stripe with its parity takes {}, so the daemon may exceed --memory; allow {}",
                format_size(stripe), format_size(stripe * 8));
  }
  first_ = std::move(*loaded);
  co_return Status();
}

Task<> RunningPool::start(TaskGroup& tasks) {
  require(first_.has_value(), "a pool is loaded, and then started once");
  tasks.start(keep_manifest(*this));
  tasks.start(keep_log_short(*this));
  tasks.start(keep_repairing(*this));
  tasks.start(keep_announcing_starvation(*this));
  tasks.start(keep_discarding(*this));
  tasks.start(jobs_.run());
  tasks.start(supervisor_.run(*std::exchange(first_, {}), user_));
  while (store()->condition.starting() && !store()->roster.out_of_space()) co_await wake_.wait();
}

// A write that waits for room would keep the stop waiting for ever.
Task<> RunningPool::halt_when_full(const bool& finished) {
  while (!finished) {
    Store& store = *this->store();
    if (store.roster.stuck_without_room() || store.pressure.starving() ||
        (store.roster.out_of_space() && !store.writable()))
      store.halt(store.problem().message);
    co_await wake_.wait();
  }
}

Task<> RunningPool::stop(TaskGroup& tasks) {
  stopping_ = hurried_ = true;
  store()->condition.begin_closing();
  wake_.notify();
  bool finished = false;
  TaskGroup watch(runtime_);
  watch.start(halt_when_full(finished));
  co_await tasks.join();
  Store& last = *store();
  if (last.writable()) {
    const auto turn = co_await jobs_.turn();
    // A trim that is under way may still leave something for the intent log.
    co_await last.gate.wait_for_changes();
    Task<Status> record = user_.let_go(*session_) ? last.journal.apply(edit::ForgetCache{})
                                                  : last.journal.checkpoint();
    const Status recorded = co_await record;
    // All that was written is in the logs, so this costs only a replay.
    if (!recorded) log_warning("cannot record the stop: {}", recorded.error().message);
  }
  last.halt("the array has stopped");
  supervisor_.close_drives();
  finished = true;
  wake_.notify();
  co_await watch.join();
}

Task<> RunningPool::abandon(TaskGroup& tasks) {
  stopping_ = true;
  store()->halt("the array has stopped");
  supervisor_.close_drives();
  wake_.notify();
  co_await tasks.join();
  supervisor_.close_drives();
}

ArrayStatus RunningPool::status() const {
  ArrayStatus status = store()->reporter.status_of();
  if (!store()->accepts_writes()) status.write_problem = store()->problem().message;
  jobs_.describe(status);

  status.read_only_by_choice = options_.read_only;
  if (status.state == ArrayState::healthy && !status.write_problem.empty() && !options_.read_only)
    status.state = ArrayState::degraded;
  status.lacks_only_majority = supervisor_.lacks_only_majority();

  // Nobody should be asked to reconnect a disk that is back already.
  for (MemberStatus& member : status.members) {
    const DriveRef drive = supervisor_.waiting_drive(store()->roster.find(member.id)->uuid);
    if (!drive) continue;
    member.state = member.for_log   ? MemberState::log
                   : member.reserve ? MemberState::spare
                                    : MemberState::stale;
    member.path = drive->path();
    member.reason.clear();
  }
  return status;
}

std::shared_ptr<Device> RunningPool::device_of(MemberId id) const {
  const MemberRef member = store()->roster.find(id);
  if (!member || !member->drive || !member->drive->is_open()) return nullptr;
  return member->drive->shared_device();
}

}  // namespace nmraid
