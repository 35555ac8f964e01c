#pragma once

#include <deque>
#include <optional>
#include <queue>
#include <string_view>
#include <unordered_map>
#include <vector>

#include "async/runtime.h"
#include "async/task.h"
#include "sim/random.h"

namespace nmraid::sim {

// A runtime in which time jumps from one event to the next.
class Clock : public Runtime {
 public:
  explicit Clock(Random random);
  ~Clock() override;

  Duration now() const override { return now_; }
  uint64_t unix_seconds() const override;
  void post(Callback callback) override { posted_.push_back(std::move(callback)); }
  TimerId after(Duration delay, Callback callback) override;
  void cancel(TimerId timer) override;
  unsigned threads() const override { return kThreadsToSpreadReads; }
  void offload(Callback work, Callback done) override;
  void fill_random(std::span<uint8_t> bytes) override { random_.fill(bytes); }

  // Runs one event; false when there is none.
  bool step();
  void run_steps(uint64_t steps);
  void run_for(Duration span);
  // It is a failure when `done` takes more than an hour.
  void run_until(std::string_view what, const std::function<bool()>& done);
  bool idle() const { return posted_.empty() && timers_.empty(); }

  // Starts `task`. Its result appears in `outcome`, which must live until then.
  template <typename T>
  static void launch(Task<T> task, std::optional<T>& outcome) {
    spawn(deliver(std::move(task), &outcome));
  }

  template <typename T>
  T run(std::string_view what, Task<T> task) {
    std::optional<T> outcome;
    launch(std::move(task), outcome);
    run_until(what, [&outcome] { return outcome.has_value(); });
    return std::move(*outcome);
  }

 private:
  using Due = std::pair<Duration, TimerId>;

  template <typename T>
  static Task<> deliver(Task<T> task, std::optional<T>* outcome) {
    outcome->emplace(co_await task);
  }

  Callback advance_to_next_timer();

  Random random_;
  Duration now_ = std::chrono::seconds(1);
  TimerId last_timer_ = 0;
  std::deque<Callback> posted_;
  std::unordered_map<TimerId, Callback> timers_;
  // Cancelled timers stay in it until their turn comes.
  std::priority_queue<Due, std::vector<Due>, std::greater<>> due_;
};

}  // namespace nmraid::sim
