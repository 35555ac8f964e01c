#include "jobs/engine.h"

#include <algorithm>

#include "array/array_volume.h"
#include "array/report.h"
#include "array/supervisor.h"
#include "array/upkeep.h"
#include "jobs/job_runner.h"
#include "jobs/locate.h"
#include "jobs/member_commands.h"
#include "jobs/shape_commands.h"

namespace nmraid {
namespace {

constexpr Duration kLongestGrace = std::chrono::seconds(10);

class ArrayEngine final : public Engine {
 public:
  ArrayEngine(Runtime& runtime, DeviceOpener& opener, const ArrayOptions& options)
      : options_(options),
        load_options_{options.name,
                      options.uuid,
                      options.memory,
                      options.on_event,
                      options.read_only,
                      options.force,
                      {}},
        live_(runtime, std::min(options.member_timeout, kLongestGrace)),
        supervisor_(live_, opener, load_options_, options.member_timeout),
        background_(runtime) {}

  Task<Status> open(std::vector<Candidate> candidates);

  Task<Status> stop() override;
  Task<> abandon() override;
  Volume& volume() override { return *volume_; }
  ArrayStatus status() const override;
  bool writes_may_be_lost() const override { return writes_may_be_lost_; }

  Task<Result<AddReport>> add(Candidate candidate, AddOptions options) override;
  Task<Status> replace(MemberId old_member, Candidate candidate, bool force) override;
  Task<Status> fail(MemberId member) override;
  Task<Status> remove(MemberId member) override;
  void member_gone(MemberId id, std::string reason) override;
  Task<Status> use_grown_members() override;
  Task<Status> rebuild() override;
  Task<Status> scrub(bool dry_run) override;
  Task<Result<ReshapeReport>> reshape(Shape shape, bool dry_run) override;
  Task<Status> resize(std::optional<uint64_t> size, bool force) override;
  Task<Status> pause_jobs(bool paused) override;
  Task<Status> cancel_job() override;
  Task<Status> limit_jobs(uint64_t rate) override;
  Task<Status> wait_for_jobs() override { return jobs_->wait(); }
  Task<Result<std::vector<RowBlock>>> locate(uint64_t volume_offset) override;
  Task<Result<MemberPlace>> locate_on_member(MemberId member, uint64_t offset) override;

 private:
  // A writable store, and the turn between the steps of jobs.
  struct Command {
    StoreRef store;
    Semaphore::Permit turn;
  };

  Task<Result<Command>> begin_command();
  uint64_t set_up_cache();
  DriveRef make_drive(Candidate candidate) const;
  Task<Result<AddReport>> add_to_stalled(DriveRef drive, AddOptions options);
  Task<> halt_when_full(const bool& finished);

  ArrayOptions options_;
  LoadOptions load_options_;
  LiveStore live_;
  Supervisor supervisor_;
  std::optional<WriteCache> cache_;
  std::optional<WriteBack> write_back_;
  std::optional<ArrayVolume> volume_;
  std::optional<JobRunner> jobs_;
  TaskGroup background_;
  bool writes_may_be_lost_ = false;
};

DriveRef ArrayEngine::make_drive(Candidate candidate) const {
  return std::make_shared<Drive>(live_.runtime, std::move(candidate), options_.member_timeout);
}

// Returns the cache's id, which the manifest names for as long as the cache may hold writes.
uint64_t ArrayEngine::set_up_cache() {
  const Store& store = *live_.store;
  const std::span<uint8_t> shared = options_.cache_memory;
  cache_.emplace(shared.empty() ? Buffer::allocate(store.context.memory.write_cache)
                                : Buffer::borrow(shared.data(), shared.size()),
                 store.context.geometry().stripe_blocks);
  const uint64_t last_id = store.manifest.cache_id;
  if (!shared.empty() &&
      cache_->take_over(store.context.array(), last_id, store.manifest.size / kBlockSize)) {
    if (!cache_->empty()) log_info("took over the write cache of the last daemon");
    return last_id;
  }
  // Writes under another id were left here before the array ran elsewhere.
  writes_may_be_lost_ =
      last_id != 0 || (!shared.empty() && cache_->has_leftovers(store.context.array()));
  const uint64_t id = random_id(live_.runtime);
  cache_->format(store.context.array(), id, writes_may_be_lost_);
  return id;
}

Task<Status> ArrayEngine::open(std::vector<Candidate> candidates) {
  std::vector<DriveRef> drives;
  drives.reserve(candidates.size());
  for (Candidate& candidate : candidates) drives.push_back(make_drive(std::move(candidate)));
  auto loaded = co_await load_store(live_.runtime, live_.changed, load_options_, drives);
  // A member that fails meanwhile spoils the load, which the others may do without it.
  const auto closed = [](const DriveRef& drive) { return !drive->is_open(); };
  while (!loaded && loaded.error().code == Errc::io && std::erase_if(drives, closed) > 0 &&
         !drives.empty()) {
    loaded = co_await load_store(live_.runtime, live_.changed, load_options_, drives);
  }
  if (loaded && loaded->incomplete && !options_.force && !options_.read_only) {
    std::string absent;
    for (const MemberRef& member : loaded->store->roster.members()) {
      if (!member->drive && !member->spare()) absent += ", " + member->title();
    }
    loaded = nmraid::fail(Errc::refused,
                          "more members are missing than the array can lose: {}. Name them too; or "
                          "read what is left with --read-only or `nmraid extract`",
                          absent.substr(2));
  }
  if (!loaded) {
    for (const DriveRef& drive : drives) drive->close();
    co_return loaded.error();
  }
  live_.store = loaded->store;
  close_unused(*live_.store, drives);
  for (const MemberRef& member : live_.store->roster.members()) {
    member->expected_back = std::ranges::count(options_.unreachable, member->path) != 0;
  }
  if (live_.store->roster.sealed() && !options_.read_only) {
    log_warning("starting read-only: {}", live_.store->reason);
  }

  const uint64_t cache_id = set_up_cache();
  write_back_.emplace(live_, *cache_);
  volume_.emplace(live_, *cache_, *write_back_);
  jobs_.emplace(live_, *volume_);
  background_.start(write_back_->run());
  background_.start(keep_manifest(live_));
  background_.start(keep_log_short(live_));
  background_.start(keep_repairing(live_));
  background_.start(jobs_->run());
  background_.start(supervisor_.run(std::move(*loaded), cache_id));
  while (live_.store->phase == Store::Phase::starting && !live_.store->roster.out_of_space()) {
    co_await live_.changed.wait();
  }
  co_return Status();
}

// A write that waits for room would keep the stop waiting for ever.
Task<> ArrayEngine::halt_when_full(const bool& finished) {
  while (!finished) {
    Store& store = *live_.store;
    if (store.roster.out_of_space() || store.starving > 0) store.halt(store.problem().message);
    co_await live_.changed.wait();
  }
}

Task<Status> ArrayEngine::stop() {
  Status status = co_await write_back_->flush();
  live_.stopping = true;
  live_.changed.notify();
  bool finished = false;
  TaskGroup watch(live_.runtime);
  watch.start(halt_when_full(finished));
  co_await background_.join();
  const StoreRef store = live_.store;
  if (store->writable()) {
    const auto turn = co_await jobs_->turn();
    if (cache_->empty()) store->manifest.cache_id = 0;
    const Status recorded = co_await store->journal.checkpoint();
    // All that was written is in the log, so this costs only a replay.
    if (!recorded) log_warning("cannot record the stop: {}", recorded.error().message);
  }
  if (status && !cache_->empty()) status = nmraid::fail(Errc::io, "writes came in during the stop");
  store->halt("the array has stopped");
  supervisor_.close_drives();
  finished = true;
  live_.changed.notify();
  co_await watch.join();
  co_return status;
}

Task<> ArrayEngine::abandon() {
  live_.stopping = true;
  live_.store->halt("the array has stopped");
  supervisor_.close_drives();
  live_.changed.notify();
  co_await background_.join();
  supervisor_.close_drives();
}

ArrayStatus ArrayEngine::status() const {
  ArrayStatus status = status_of(*live_.store);
  status.job = jobs_->status();
  for (MemberStatus& member : status.members) {
    if (member.state == MemberState::rebuilding && jobs_->rebuild_suspended()) {
      member.state = MemberState::stale;
    }
  }
  return status;
}

Task<Result<ArrayEngine::Command>> ArrayEngine::begin_command() {
  for (;;) {
    // Adding room or shrinking is how an admin helps writes that wait for a slot.
    const bool only_starving = live_.store->writable() && !live_.store->roster.out_of_space();
    if (!only_starving || live_.stopping) {
      const Status status = co_await live_.wait_until_ready();
      if (!status) co_return status.error();
    }
    Semaphore::Permit turn = co_await jobs_->turn();
    if (live_.store->writable() && !live_.stopping) co_return Command{live_.store, std::move(turn)};
  }
}

Task<Result<AddReport>> ArrayEngine::add_to_stalled(DriveRef drive, AddOptions options) {
  const StoreRef store = live_.store;
  const auto survey = co_await survey_drive(live_.runtime, drive);
  MemberRef member;
  if (survey && survey->label.array == store->context.array()) {
    member = store->roster.find(survey->label.member);
  }
  if (!member || options_.read_only ||
      (options.returning_only && member->presence == Presence::ejected)) {
    drive->close();
    co_return nmraid::fail(store->problem().code,
                           "the array takes only its own members back now: {}",
                           store->problem().message);
  }
  if (live_.store->writable()) {
    drive->close();
    co_return nmraid::fail(Errc::busy, "the array has just resumed; repeat the command");
  }
  const bool resumed = co_await supervisor_.offer(drive);
  if (!resumed) {
    log_warning("{} is back, and is not enough: {}", member->title(), live_.store->reason);
  } else if (const MemberRef now = live_.store->roster.find(member->uuid); !now || !now->drive) {
    co_return nmraid::fail(Errc::busy, "the array has resumed without it; repeat the command");
  }
  co_return AddReport{member->id, AddReport::Role::returned};
}

Task<Result<AddReport>> ArrayEngine::add(Candidate candidate, AddOptions options) {
  const DriveRef drive = make_drive(std::move(candidate));
  if (live_.store->roster.sealed() && !live_.stopping)
    co_return co_await add_to_stalled(drive, options);
  const auto command = co_await begin_command();
  Result<AddReport> report = AddReport();
  if (command) {
    report = co_await add_member(*command->store, drive, options);
    if (report) jobs_->wake();
  } else {
    report = command.error();
  }
  close_unused(*live_.store, {drive});
  co_return report;
}

Task<Status> ArrayEngine::replace(MemberId old_member, Candidate candidate, bool force) {
  const DriveRef drive = make_drive(std::move(candidate));
  const auto command = co_await begin_command();
  Status status;
  if (command) {
    status = co_await replace_member(*command->store, old_member, drive, force);
    if (status) jobs_->wake();
  } else {
    status = command.error();
  }
  close_unused(*live_.store, {drive});
  co_return status;
}

Task<Status> ArrayEngine::fail(MemberId member) {
  const auto command = co_await begin_command();
  if (!command) co_return command.error();
  co_return co_await fail_member(*command->store, member);
}

Task<Status> ArrayEngine::remove(MemberId member) {
  const auto command = co_await begin_command();
  if (!command) co_return command.error();
  co_await nmraid::use_grown_members(*command->store);
  const Status status = co_await remove_member(*command->store, member);
  if (status) jobs_->wake();
  co_return status;
}

void ArrayEngine::member_gone(MemberId id, std::string reason) {
  const MemberRef member = live_.store->roster.find(id);
  if (member && member->drive) live_.store->roster.drop(*member, Presence::missing, reason);
}

Task<Status> ArrayEngine::use_grown_members() {
  const auto command = co_await begin_command();
  if (!command) co_return command.error();
  const bool grown = co_await nmraid::use_grown_members(*command->store);
  if (!grown) co_return Status();
  co_return co_await command->store->journal.save();
}

Task<Status> ArrayEngine::rebuild() {
  const auto command = co_await begin_command();
  if (!command) co_return command.error();
  jobs_->wake();
  co_return co_await restore_redundancy(*command->store);
}

Task<Status> ArrayEngine::scrub(bool dry_run) {
  const Status flushed = co_await write_back_->flush();
  if (!flushed) co_return flushed;
  const auto command = co_await begin_command();
  if (!command) co_return command.error();
  JobsRecord& jobs = command->store->manifest.jobs;
  if (jobs.scrubbing && jobs.dry_run != dry_run) {
    co_return nmraid::fail(Errc::busy, "a scrub that {} is running; wait for it, or cancel it",
                           jobs.dry_run ? "repairs nothing" : "repairs");
  }
  if (jobs.scrubbing) co_return Status();
  jobs.scrubbing = true;
  jobs.dry_run = dry_run;
  jobs.scrub_cursor = 0;
  jobs.scrub = {};
  jobs_->wake();
  co_return co_await command->store->journal.save();
}

Task<Result<ReshapeReport>> ArrayEngine::reshape(Shape shape, bool dry_run) {
  const Status grown = co_await use_grown_members();
  if (!grown) co_return grown.error();
  const auto command = co_await begin_command();
  if (!command) co_return command.error();
  auto report = co_await reshape_array(*command->store, shape, dry_run);
  if (report && !dry_run) jobs_->wake();
  co_return report;
}

Task<Status> ArrayEngine::resize(std::optional<uint64_t> size, bool force) {
  const Status grown = co_await use_grown_members();
  if (!grown) co_return grown;
  const auto command = co_await begin_command();
  if (!command) co_return command.error();
  const Status status = co_await resize_volume(*command->store, *volume_, size, force);
  if (status) jobs_->wake();
  co_return status;
}

Task<Status> ArrayEngine::pause_jobs(bool paused) {
  const auto command = co_await begin_command();
  if (!command) co_return command.error();
  command->store->manifest.jobs.paused = paused;
  live_.changed.notify();
  co_return co_await jobs_->save();
}

Task<Status> ArrayEngine::cancel_job() {
  const auto command = co_await begin_command();
  if (!command) co_return command.error();
  co_return co_await jobs_->cancel();
}

Task<Status> ArrayEngine::limit_jobs(uint64_t rate) {
  const auto command = co_await begin_command();
  if (!command) co_return command.error();
  command->store->manifest.jobs.rate = rate;
  jobs_->rate_changed();
  co_return co_await command->store->journal.save();
}

Task<Result<std::vector<RowBlock>>> ArrayEngine::locate(uint64_t volume_offset) {
  if (live_.ready()) {
    Status status = co_await write_back_->flush();
    const StoreRef store = live_.store;
    if (status && !store->journal.empty()) status = co_await store->journal.checkpoint();
    if (!status) co_return status.error();
  }
  const StoreRef store = live_.store;
  co_return co_await locate_row(*store, volume_offset);
}

Task<Result<MemberPlace>> ArrayEngine::locate_on_member(MemberId member, uint64_t offset) {
  const StoreRef store = live_.store;
  co_return co_await locate_place(*store, member, offset);
}

}  // namespace

Task<Result<std::unique_ptr<Engine>>> Engine::start(Runtime& runtime, DeviceOpener& opener,
                                                    ArrayOptions options,
                                                    std::vector<Candidate> candidates) {
  auto engine = std::make_unique<ArrayEngine>(runtime, opener, options);
  const Status status = co_await engine->open(std::move(candidates));
  if (!status) co_return status.error();
  co_return std::unique_ptr<Engine>(std::move(engine));
}

}  // namespace nmraid
