#pragma once

#include <coroutine>
#include <exception>
#include <optional>
#include <type_traits>
#include <utility>

#include "base/small_pool.h"

namespace nmraid {

template <typename T>
class Task;

namespace detail {

// Frames come and go by the million, in few sizes, and on one thread.
struct PooledFrame {
  // NOLINTNEXTLINE(misc-new-delete-overloads): a coroutine uses the sized delete.
  static void* operator new(size_t size) { return SmallPool::take(size); }
  static void operator delete(void* frame, size_t size) { SmallPool::give(frame, size); }
};

struct PromiseBase : PooledFrame {
  struct ResumeWaiter : std::suspend_always {
    template <typename Promise>
    std::coroutine_handle<> await_suspend(std::coroutine_handle<Promise> self) noexcept {
      const std::coroutine_handle<> next = self.promise().waiter;
      return next ? next : std::noop_coroutine();
    }
  };

  std::suspend_always initial_suspend() noexcept { return {}; }
  ResumeWaiter final_suspend() noexcept { return {}; }
  void unhandled_exception() noexcept { std::terminate(); }

  std::coroutine_handle<> waiter;
};

template <typename T>
struct Promise : PromiseBase {
  Task<T> get_return_object();
  void return_value(T result) { value.emplace(std::move(result)); }

  std::optional<T> value;
};

template <>
struct Promise<void> : PromiseBase {
  Task<void> get_return_object();
  void return_void() {}
};

struct Detached {
  struct promise_type : PooledFrame {
    Detached get_return_object() { return {}; }
    std::suspend_never initial_suspend() noexcept { return {}; }
    std::suspend_never final_suspend() noexcept { return {}; }
    void return_void() {}
    void unhandled_exception() noexcept { std::terminate(); }
  };
};

}  // namespace detail

// A coroutine that starts when it is awaited, on one thread.
//
// Write coroutines as named functions. A lambda's captures die with the closure, and a reference
// argument must outlive the await. GCC 12 destroys temporaries twice when a co_await expression
// holds a braced aggregate, a lambda or `?:`, so give those a name first.
template <typename T = void>
class [[nodiscard]] Task {
 public:
  using promise_type = detail::Promise<T>;

  explicit Task(std::coroutine_handle<promise_type> handle) : handle_(handle) {}
  Task(Task&& other) noexcept : handle_(std::exchange(other.handle_, {})) {}
  Task& operator=(Task&&) = delete;
  ~Task() {
    if (handle_) handle_.destroy();
  }

  // Runs the task here, so that one which never waits costs the caller no suspension and no stack.
  bool await_ready() {
    handle_.resume();
    return handle_.done();
  }
  void await_suspend(std::coroutine_handle<> waiter) { handle_.promise().waiter = waiter; }
  T await_resume() {
    if constexpr (!std::is_void_v<T>) return std::move(handle_.promise().value.value());
  }

 private:
  std::coroutine_handle<promise_type> handle_;
};

template <typename T>
Task<T> detail::Promise<T>::get_return_object() {
  return Task<T>(std::coroutine_handle<Promise>::from_promise(*this));
}

inline Task<void> detail::Promise<void>::get_return_object() {
  return Task<void>(std::coroutine_handle<Promise>::from_promise(*this));
}

// Starts `task` now and lets it run to its end, with nobody waiting.
inline detail::Detached spawn(Task<> task) {
  co_await task;
}

}  // namespace nmraid
