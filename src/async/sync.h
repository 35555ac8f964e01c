#pragma once

#include <coroutine>
#include <cstdint>
#include <deque>
#include <memory>
#include <utility>
#include <vector>

#include "async/runtime.h"
#include "async/task.h"

namespace nmraid {

// A condition variable for coroutines: `while (!ready) co_await signal.wait();`.
// Waiters resume from the runtime, never inside notify().
class Signal {
 public:
  explicit Signal(Runtime& runtime) : runtime_(&runtime) {}

  struct Awaiter : std::suspend_always {
    void await_suspend(std::coroutine_handle<> handle) const { signal->add(handle, limit); }
    Signal* signal;
    Duration limit;
  };

  Awaiter wait() { return {{}, this, Duration::max()}; }
  // Also ends after `limit`.
  Awaiter wait_for(Duration limit) { return {{}, this, limit}; }
  void notify() {
    if (!waiters_.empty()) wake_waiters();
  }

 private:
  struct Waiter {
    std::coroutine_handle<> handle;
    Runtime::TimerId timer = 0;
  };

  void add(std::coroutine_handle<> handle, Duration limit);
  void wake_waiters();

  Runtime* runtime_;
  PooledVector<Waiter> waiters_;
};

// Counts a resource, first come first served. A request above the capacity gets all of it.
class Semaphore {
 public:
  Semaphore(Runtime& runtime, uint64_t capacity)
      : runtime_(&runtime), capacity_(capacity), free_(capacity) {}

  // Gives its units back when destroyed.
  class [[nodiscard]] Permit {
   public:
    Permit() = default;
    Permit(Semaphore* owner, uint64_t units) : owner_(owner), units_(units) {}
    Permit(Permit&& other) noexcept
        : owner_(std::exchange(other.owner_, nullptr)), units_(other.units_) {}
    Permit& operator=(Permit&& other) noexcept {
      release();
      owner_ = std::exchange(other.owner_, nullptr);
      units_ = other.units_;
      return *this;
    }
    ~Permit() { release(); }

    void keep_only(uint64_t units) {
      if (owner_ != nullptr && units < units_) owner_->give(std::exchange(units_, units) - units);
    }
    void release() {
      if (owner_ != nullptr) std::exchange(owner_, nullptr)->give(units_);
    }

   private:
    Semaphore* owner_ = nullptr;
    uint64_t units_ = 0;
  };

  struct Awaiter {
    bool await_ready() const { return owner->try_take(units); }
    void await_suspend(std::coroutine_handle<> handle) const {
      owner->waiters_.emplace_back(handle, units);
    }
    Permit await_resume() const { return {owner, units}; }
    Semaphore* owner;
    uint64_t units;
  };

  Awaiter acquire(uint64_t units = 1) { return {this, units < capacity_ ? units : capacity_}; }
  bool idle() const { return free_ == capacity_; }

 private:
  bool try_take(uint64_t units);
  void give(uint64_t units);

  Runtime* runtime_;
  uint64_t capacity_;
  uint64_t free_;
  std::deque<std::pair<std::coroutine_handle<>, uint64_t>> waiters_;
};

// Runs tasks side by side. The owner must await join() before it destroys the group.
class TaskGroup {
 public:
  explicit TaskGroup(Runtime& runtime) : finished_(runtime) {}

  void start(Task<> task);
  // Waits until at most `running` tasks are left.
  Task<> join(size_t running = 0);
  size_t running() const { return running_; }

 private:
  detail::Detached run(Task<> task);

  Signal finished_;
  size_t running_ = 0;
};

Task<> sleep_for(Runtime& runtime, Duration delay);

// `co_await NextTurn(runtime)` lets the callbacks that are already posted run first.
class NextTurn : public std::suspend_always {
 public:
  explicit NextTurn(Runtime& runtime) : runtime_(&runtime) {}
  void await_suspend(std::coroutine_handle<> handle) const {
    runtime_->post([handle] { handle.resume(); });
  }

 private:
  Runtime* runtime_;
};

// Lets everything else that is ready run first, I/O completions included.
Task<> yield(Runtime& runtime);

// Runs `work`, which touches no shared state, on a worker thread.
Task<> offload(Runtime& runtime, Runtime::Callback work);

// `co_await SmallWork(runtime, work)` does the same through Runtime::offload_small().
template <typename Work>
class SmallWork : public std::suspend_always {
 public:
  SmallWork(Runtime& runtime, Work& work) : runtime_(&runtime), work_(&work) {}
  void await_suspend(std::coroutine_handle<> handle) const {
    runtime_->offload_small([work = work_] { (*work)(); }, [handle] { handle.resume(); });
  }

 private:
  Runtime* runtime_;
  Work* work_;
};

}  // namespace nmraid
