#pragma once

#include <deque>
#include <memory>
#include <string>
#include <vector>

#include "array/api/create.h"
#include "array/api/engine.h"
#include "sim/clock.h"
#include "sim/disk.h"

namespace nmraid::sim {

enum class Crash : uint8_t {
  power_cut,  // Takes the write cache, and what the disks have not flushed.
  kill,       // Takes neither.
};

// A computer with disks, on which one engine after another runs.
class Machine : public DeviceOpener {
 public:
  Machine(Random random, uint64_t memory);

  Disk& new_disk(uint64_t size);
  Disk* find(const std::string& path);
  // The disks that a start is offered, when they are plugged in.
  const std::vector<Disk*>& disks() const { return offered_; }
  void retire(Disk& disk);

  Task<Result<std::shared_ptr<Device>>> open(std::string path) override;
  // Opens the disks that are plugged in, in any order.
  std::vector<Candidate> candidates();

  // These disks wake one after another.
  void put_to_sleep(const std::vector<Disk*>& disks, Duration spin_up);
  // From now on, engines find `record`, and keep it.
  void keep_host_record();

  // Of all the disks there are.
  CreateReport create(const CreateOptions& create_options);
  Status start();
  Status stop();
  void crash(Crash how);
  // After a power cut, for the engines that follow.
  void use_part_of_cache(unsigned percent);
  // These run for `steps` events, and crash if that was too few. They return how it ended, if it
  // did.
  std::optional<Status> start_or_crash(uint64_t steps, Crash how);
  std::optional<Status> stop_or_crash(uint64_t steps, Crash how);

  bool running() const { return engine_ != nullptr; }
  // From a stop or a crash until the next start, calls may fail, and no new ones may be made.
  bool going_down() const { return going_down_; }
  // From a crash until the next start, answers reach nobody.
  bool crashed() const { return crashed_; }
  Engine& engine() { return *engine_; }
  Volume& volume() { return engine_->volume(); }
  Volumes& volumes() { return engine_->volumes(); }

  // The engine is not destroyed before such a task has ended.
  void spawn_caller(Task<> task);
  unsigned callers() const { return callers_; }

  Clock clock;
  ArrayOptions options;
  // Whether a stop leaves all that it can in the intent log.
  bool hands_over = false;
  RunRecord record;
  // How many more writes of it succeed.
  uint64_t record_writes_left = UINT64_MAX;
  // Called when the last caller has left an engine that is about to be destroyed.
  std::function<void()> on_release;

 private:
  Task<Status> remember(RunRecord run);
  Task<> count_caller(Task<> task);
  Task<Result<std::unique_ptr<Engine>>> begin_start();
  Status finish_start(Result<std::unique_ptr<Engine>> started);
  void freeze(Crash how);
  void thaw();
  void abandon_engine();
  void release_engine();

  Random random_;
  std::deque<Disk> all_;
  std::vector<Disk*> offered_;
  Buffer cache_;
  // What the cache held when the process was killed.
  Buffer frozen_cache_;
  std::unique_ptr<Engine> engine_;
  unsigned callers_ = 0;
  bool going_down_ = false;
  bool crashed_ = false;
};

}  // namespace nmraid::sim
