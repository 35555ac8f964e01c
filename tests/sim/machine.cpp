#include "sim/machine.h"

#include <algorithm>
#include <cstring>

#include "array/api/names.h"
#include "async/sync.h"
#include "sim/report.h"

namespace nmraid::sim {
namespace {

using namespace std::chrono_literals;

Task<bool> abandon(Engine* engine) {
  co_await engine->abandon();
  co_return true;
}

}  // namespace

Machine::Machine(Random random, uint64_t memory)
    : clock(random.fork()),
      random_(random),
      cache_(Buffer::zeroed(MemoryPlan(memory).write_cache)) {
  options.name = "sim";
  options.memory = memory;
  options.cache_memory = cache_.span();
  options.on_event = [](const Event& event) {
    trace("event {}: {}", name_of(event.kind), event.message);
  };
}

Disk& Machine::new_disk(uint64_t size) {
  Disk& disk = all_.emplace_back(clock, random_.fork(), fmt::format("/d{}", all_.size()), size);
  offered_.push_back(&disk);
  return disk;
}

Disk* Machine::find(const std::string& path) {
  const auto found = std::ranges::find(all_, path, &Disk::path);
  return found == all_.end() ? nullptr : &*found;
}

void Machine::retire(Disk& disk) {
  std::erase(offered_, &disk);
  disk.plugged_in = false;
  disk.medium = {};
}

Task<Result<std::shared_ptr<Device>>> Machine::open(std::string path) {
  co_await sleep_for(clock, 1us * random_.skewed(2000));
  Disk* disk = find(path);
  if (disk == nullptr || crashed_) co_return fail(Errc::not_found, "{}: no such disk", path);
  co_return disk->open();
}

std::vector<Candidate> Machine::candidates() {
  std::vector<Candidate> result;
  for (Disk* disk : offered_) {
    if (!disk->plugged_in) continue;
    auto device = disk->open();
    demand_success(device, "opening a disk that should have been closed");
    result.push_back({disk->path, *device});
  }
  random_.shuffle(result);
  return result;
}

void Machine::put_to_sleep(const std::vector<Disk*>& disks, Duration spin_up) {
  const auto motor_free_at = std::make_shared<Duration>(clock.now());
  for (Disk* disk : disks) disk->fall_asleep(spin_up, motor_free_at);
}

void Machine::keep_host_record() {
  options.recall = [this](const std::string&) { return HostRecord{record}; };
  options.remember = [this](RunRecord run) { return remember(std::move(run)); };
}

Task<Status> Machine::remember(RunRecord run) {
  co_await sleep_for(clock, 1us * random_.skewed(20'000));
  if (crashed_) co_return fail(Errc::io, "the host is down");
  if (record_writes_left == 0) {
    if (run != record) record.vouches_from.reset();
    co_return fail(Errc::io, "cannot write the record");
  }
  --record_writes_left;
  trace("the host records {} members in epoch {}", run.member_uuids.size(), run.epoch);
  record = std::move(run);
  co_await sleep_for(clock, 1us * random_.skewed(20'000));
  co_return Status();
}

CreateReport Machine::create(const CreateOptions& create_options) {
  auto report = clock.run("create", create_array(clock, create_options, candidates()));
  demand_success(report, "create");
  return *report;
}

Task<Result<std::unique_ptr<Engine>>> Machine::begin_start() {
  trace("start{}{}", options.force ? ", forced" : "", options.read_only ? ", read-only" : "");
  going_down_ = crashed_ = false;
  return Engine::start(clock, *this, options, candidates());
}

Status Machine::finish_start(Result<std::unique_ptr<Engine>> started) {
  if (!started) {
    release_engine();
    return started.error();
  }
  engine_ = std::move(*started);
  return {};
}

Status Machine::start() {
  return finish_start(clock.run("start", begin_start()));
}

std::optional<Status> Machine::start_or_crash(uint64_t steps, Crash how) {
  std::optional<Result<std::unique_ptr<Engine>>> started;
  Clock::launch(begin_start(), started);
  clock.run_until("start", [&] { return started || steps-- == 0; });
  if (started) return finish_start(std::move(*started));
  freeze(how);
  clock.run_until("a start without disks", [&] { return started.has_value(); });
  if (finish_start(std::move(*started))) abandon_engine();
  thaw();
  return std::nullopt;
}

Status Machine::stop() {
  return *stop_or_crash(UINT64_MAX, Crash::kill);
}

std::optional<Status> Machine::stop_or_crash(uint64_t steps, Crash how) {
  trace("stop");
  going_down_ = true;
  std::optional<Status> stopped;
  Clock::launch(hands_over ? engine_->hand_over() : engine_->stop(), stopped);
  clock.run_until("stop", [&] { return stopped || steps-- == 0; });
  if (stopped) {
    release_engine();
    return stopped;
  }
  freeze(how);
  clock.run_until("a stop without disks", [&] { return stopped.has_value(); });
  release_engine();
  thaw();
  return std::nullopt;
}

void Machine::use_part_of_cache(unsigned percent) {
  options.cache_memory = cache_.span().first(round_up(cache_.size() * percent / 100, kBlockSize));
}

void Machine::crash(Crash how) {
  freeze(how);
  abandon_engine();
  thaw();
}

// From here on the engine reaches no disk, and what it does to the cache is undone.
void Machine::freeze(Crash how) {
  trace("{}", how == Crash::kill ? "KILL" : "POWER CUT");
  going_down_ = crashed_ = true;
  if (how == Crash::kill) frozen_cache_ = Buffer::copy_of(cache_.span());
  for (Disk* disk : offered_) {
    if (how == Crash::kill) {
      disk->drop_handle();
    } else {
      disk->lose_power();
    }
  }
}

void Machine::thaw() {
  if (frozen_cache_.empty()) {
    std::memset(cache_.data(), 0, cache_.size());
  } else {
    std::memcpy(cache_.data(), frozen_cache_.data(), cache_.size());
  }
  frozen_cache_ = {};
}

void Machine::abandon_engine() {
  clock.run("abandon", abandon(engine_.get()));
  release_engine();
}

// Late completions come after the engine has gone, as those of a hung disk do.
void Machine::release_engine() {
  clock.run_until("a call to an engine that has ended", [this] { return callers_ == 0; });
  if (on_release) on_release();
  engine_.reset();
  for (Disk* disk : offered_) disk->drop_handle();
  clock.run_until("an engine that has ended", [this] { return clock.idle(); });
}

void Machine::spawn_caller(Task<> task) {
  spawn(count_caller(std::move(task)));
}

Task<> Machine::count_caller(Task<> task) {
  ++callers_;
  co_await task;
  --callers_;
}

}  // namespace nmraid::sim
