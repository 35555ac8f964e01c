// Starting:
//   1. Load a store from the candidates. This writes nothing.
//   2. Take over the write cache of the last daemon, or begin a new one.
//   3. Start the background tasks: write-back, upkeep, jobs, and the supervisor, which activates
//      the store and replaces it whenever it halts.
//
// Stopping:
//   1. Send home what a few seconds allow, and flush the rest to the intent log.
//   2. End the background tasks.
//   3. Checkpoint. If all writes are durable, record that none waits in the cache.
//   4. Halt the store, and close the members.

#include <algorithm>

#include "array/engine/array_engine.h"
#include "array/pool/jobs/reporter.h"
#include "array/pool/jobs/seat_sizes.h"
#include "array/pool/jobs/discarder.h"
#include "array/pool/assembly/upkeep.h"

namespace nmraid {
namespace {

constexpr Duration kLongestGrace = std::chrono::seconds(10);
constexpr Duration kLongestDrainAtAStop = std::chrono::seconds(4);

}  // namespace

ArrayEngine::ArrayEngine(Runtime& runtime, DeviceOpener& opener, const ArrayOptions& options)
    : options_(options),
      load_options_{options.name,
                    options.uuid,
                    options.memory,
                    options.on_event,
                    options.read_only,
                    options.force,
                    {},
                    options.recall,
                    options.leaves_of_a_small_map,
                    options.discard},
      holder_(runtime, std::min(options.member_timeout, kLongestGrace)),
      supervisor_(holder_, opener, load_options_, options.member_timeout),
      background_(runtime) {}

DriveRef ArrayEngine::make_drive(Candidate candidate) const {
  return std::make_shared<Drive>(holder_.runtime, std::move(candidate), options_.member_timeout);
}

void ArrayEngine::set_up_volume() {
  Store& store = *holder_.store;
  const std::span<uint8_t> shared = options_.cache_memory;
  cache_.emplace(shared.empty() ? Buffer::allocate(store.context.memory.write_cache)
                                : Buffer::borrow(shared.data(), shared.size()),
                 store.context.geometry().stripe_blocks);
  write_back_.emplace(holder_, *cache_);
  recovery_.emplace(*cache_, *write_back_, store, !shared.empty());
  volume_.emplace(holder_, *cache_, *write_back_);
  metered_.emplace(holder_.runtime, *volume_);
}

Task<Status> ArrayEngine::open(std::vector<Candidate> candidates) {
  std::vector<DriveRef> drives;
  drives.reserve(candidates.size());
  for (Candidate& candidate : candidates) drives.push_back(make_drive(std::move(candidate)));
  auto loaded = co_await load_store(holder_.runtime, holder_.wake, load_options_, drives);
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
  if (!loaded) {
    for (const DriveRef& drive : drives) drive->close();
    co_return loaded.error();
  }
  holder_.store = loaded->store;
  close_unused(*holder_.store, drives);
  for (const MemberRef& member : holder_.store->roster.members()) {
    member->expected_back = std::ranges::count(options_.unreachable, member->path) != 0;
  }
  if (holder_.store->stopped() && !options_.read_only) {
    log_warning("starting read-only: {}", holder_.store->condition.reason());
  }

  if (const uint64_t stripe = holder_.store->stripe_memory();
      stripe > 8 * kMiB + options_.memory / 8) {
    log_warning("a stripe with its parity takes {}, so the daemon may exceed --memory; allow {}",
                format_size(stripe), format_size(stripe * 8));
  }
  set_up_volume();
  jobs_.emplace(holder_, [this](uint64_t size) { return volume_->set_size(size, false); });
  background_.start(write_back_->run());
  background_.start(keep_manifest(holder_));
  background_.start(keep_log_short(holder_));
  background_.start(keep_repairing(holder_));
  background_.start(keep_announcing_starvation(holder_));
  background_.start(keep_discarding(holder_));
  background_.start(jobs_->run());
  background_.start(supervisor_.run(std::move(*loaded), *recovery_));
  while (holder_.store->condition.starting() && !holder_.store->roster.out_of_space()) {
    co_await holder_.wake.wait();
  }
  co_return Status();
}

// A write that waits for room would keep the stop waiting for ever.
Task<> ArrayEngine::halt_when_full(const bool& finished) {
  while (!finished) {
    Store& store = *holder_.store;
    if (store.roster.stuck_without_room() || store.pressure.starving() ||
        (store.roster.out_of_space() && !store.writable()))
      store.halt(store.problem().message);
    co_await holder_.wake.wait();
  }
}

Task<Status> ArrayEngine::stop() {
  co_await write_back_->drain_within(kLongestDrainAtAStop);
  co_return co_await hand_over();
}

Task<Status> ArrayEngine::hand_over() {
  write_back_->wind_down();
  Status status = co_await write_back_->flush();
  holder_.stopping = true;
  holder_.store->condition.begin_closing();
  holder_.wake.notify();
  bool finished = false;
  TaskGroup watch(holder_.runtime);
  watch.start(halt_when_full(finished));
  co_await background_.join();
  const StoreRef store = holder_.store;
  if (store->writable()) {
    const auto turn = co_await jobs_->turn();
    // A trim that is under way may still leave something for the log.
    co_await store->gate.wait_for_changes();
    if (cache_->kept_in_intent_log() == 0) store->intents.request_renewal();
    if (cache_->durable_through(cache_->last_ticket())) {
      cache_->memory().declare_logged();
      store->keeper.set_cache_id(0);
    }
    const Status recorded = co_await store->journal.checkpoint();
    // All that was written is in the log, so this costs only a replay.
    if (!recorded) log_warning("cannot record the stop: {}", recorded.error().message);
  }
  if (status && !cache_->durable_through(cache_->last_ticket()))
    status = nmraid::fail(Errc::io, "writes came in during the stop");
  store->halt("the array has stopped");
  supervisor_.close_drives();
  co_await volume_->join();
  finished = true;
  holder_.wake.notify();
  co_await watch.join();
  co_return status;
}

Task<> ArrayEngine::abandon() {
  holder_.stopping = true;
  holder_.store->halt("the array has stopped");
  supervisor_.close_drives();
  holder_.wake.notify();
  co_await background_.join();
  supervisor_.close_drives();
  co_await volume_->join();
}

ArrayStatus ArrayEngine::status() const {
  ArrayStatus status = status_of(*holder_.store);
  jobs_->describe(status);
  add_cached_writes(*holder_.store, *cache_, status);
  status.read_only_by_choice = options_.read_only;
  if (status.state == ArrayState::healthy && !status.write_problem.empty() && !options_.read_only) {
    status.state = ArrayState::degraded;
  }
  status.lacks_only_majority = supervisor_.lacks_only_majority();
  status.volume.traffic = metered_->traffic();
  // Nobody should be asked to reconnect a disk that is back already.
  for (MemberStatus& member : status.members) {
    const DriveRef drive = supervisor_.waiting_drive(holder_.store->roster.find(member.id)->uuid);
    if (!drive) continue;
    member.state = member.reserve ? MemberState::spare : MemberState::stale;
    member.path = drive->path();
    member.reason.clear();
  }
  return status;
}

CapacityReport ArrayEngine::capacity() const {
  return capacity_of(*holder_.store);
}

std::shared_ptr<Device> ArrayEngine::device_of(MemberId id) const {
  const MemberRef member = holder_.store->roster.find(id);
  if (!member || !member->drive || !member->drive->is_open()) return nullptr;
  return member->drive->shared_device();
}

Task<Result<std::unique_ptr<Engine>>> Engine::start(Runtime& runtime, DeviceOpener& opener,
                                                    ArrayOptions options,
                                                    std::vector<Candidate> candidates) {
  auto engine = std::make_unique<ArrayEngine>(runtime, opener, options);
  const Status status = co_await engine->open(std::move(candidates));
  if (!status) co_return status.error();
  co_return std::unique_ptr<Engine>(std::move(engine));
}

}  // namespace nmraid
