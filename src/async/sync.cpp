#include "async/sync.h"

#include <algorithm>

namespace nmraid {

void Signal::add(std::coroutine_handle<> handle, Duration limit) {
  Runtime::TimerId timer = 0;
  if (limit != Duration::max()) {
    timer = runtime_->after(limit, [this, handle] {
      std::erase_if(waiters_, [handle](const Waiter& waiter) { return waiter.handle == handle; });
      handle.resume();
    });
  }
  waiters_.push_back({handle, timer});
}

void Signal::wake_waiters() {
  for (const Waiter& waiter : waiters_) {
    if (waiter.timer != 0) runtime_->cancel(waiter.timer);
    runtime_->post([handle = waiter.handle] { handle.resume(); });
  }
  waiters_.clear();
}

bool Semaphore::try_take(uint64_t units) {
  if (!waiters_.empty() || units > free_) return false;
  free_ -= units;
  return true;
}

void Semaphore::give(uint64_t units) {
  free_ += units;
  for (; !waiters_.empty() && waiters_.front().second <= free_; waiters_.pop_front()) {
    free_ -= waiters_.front().second;
    runtime_->post([handle = waiters_.front().first] { handle.resume(); });
  }
}

void TaskGroup::start(Task<> task) {
  ++running_;
  run(std::move(task));
}

detail::Detached TaskGroup::run(Task<> task) {
  co_await task;
  --running_;
  finished_.notify();
}

Task<> TaskGroup::join(size_t running) {
  while (running_ > running) co_await finished_.wait();
}

Task<> sleep_for(Runtime& runtime, Duration delay) {
  Signal never(runtime);
  co_await never.wait_for(delay);
}

Task<> yield(Runtime& runtime) {
  return sleep_for(runtime, Duration::zero());
}

Task<> offload(Runtime& runtime, Runtime::Callback work) {
  Signal done(runtime);
  runtime.offload(std::move(work), [&done] { done.notify(); });
  co_await done.wait();
}

}  // namespace nmraid
