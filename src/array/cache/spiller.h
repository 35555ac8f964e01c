#pragma once

#include <functional>

#include "array/cache/homing.h"
#include "array/pool/api/pool.h"

namespace nmraid {

// Moves the cache's oldest scattered writes to the backlog, and gives the ring's stripes back.
class Spiller {
 public:
  // No spill begins while it lives.
  class [[nodiscard]] Pause {
   public:
    explicit Pause(Spiller& spiller) : spiller_(spiller) { ++spiller.pauses_; }
    Pause(const Pause&) = delete;
    Pause& operator=(const Pause&) = delete;
    ~Pause() { --spiller_.pauses_; }

   private:
    Spiller& spiller_;
  };

  // `on_change` is called when a task of it has ended, or underway() has changed.
  Spiller(Pool& pool, WriteCache& cache, Homing& homing, std::function<void()> on_change)
      : pool_(pool), cache_(cache), homing_(homing), on_change_(std::move(on_change)) {}

  // Starts a spill if one is possible, and worth its commit and its run.
  void try_spill(TaskGroup& tasks, bool for_a_flush);
  // Starts to free what the ring no longer needs, and at last the ring itself.
  void tidy_up(TaskGroup& tasks);
  bool spilling() const { return work_ == Work::spill; }
  bool tidying() const { return work_ == Work::tidying; }
  // How many of a spill's stripes are not committed yet.
  size_t underway() const { return underway_; }
  // Whether the backlog is to go home now, although clients are busy.
  bool wants_sweep() const;
  // How many new blocks the backlog can take for each that goes home, so that its room lasts until
  // the sweep has gone round. Nothing while there is plenty, or no spill is allowed.
  std::optional<double> affordable_share() const;
  // The blocks of all spills so far.
  uint64_t spilled() const { return spilled_; }

 private:
  enum class Work : uint8_t { none, spill, tidying };
  struct Limits {
    uint64_t entries = 0;
    uint64_t slots = 0;
  };
  struct Choice {
    Era era = 0;
    std::vector<uint64_t> stripes{};
  };

  bool allowed() const;
  Limits limits() const;
  uint64_t room_in_ring() const;
  uint64_t room() const;
  bool ring_crowded() const;
  Choice choose(uint64_t least_blocks, uint64_t most_blocks) const;
  Task<> perform(Work work, Task<bool> task);
  Task<bool> open(SessionRef session);
  Task<bool> spill(SessionRef session, Choice choice);
  Task<> write_stripe(Session& session, uint64_t position, std::span<const Buffer> blocks,
                      bool& written);
  std::vector<uint64_t> needless_stripes(size_t most) const;
  Task<bool> free_stripes(SessionRef session);
  Task<bool> close(SessionRef session);

  Pool& pool_;
  WriteCache& cache_;
  Homing& homing_;
  std::function<void()> on_change_;
  unsigned pauses_ = 0;
  Work work_ = Work::none;
  size_t underway_ = 0;
  uint64_t spilled_ = 0;
  // After a failure, and after the ring has closed.
  Duration rests_until_{};
};

}  // namespace nmraid
