#pragma once

#include <chrono>
#include <cstdint>
#include <functional>
#include <span>

namespace nmraid {

// A span of time, or a moment on the monotonic clock.
using Duration = std::chrono::nanoseconds;

// For fewer blocks, coding or checksums on another thread cost more than they save.
constexpr uint64_t kBlocksWorthAThread = 64;
// With fewer threads, a read is faster when one thread both verifies and sends it.
constexpr unsigned kThreadsToSpreadReads = 3;

// All that the engine knows of the world, besides its devices. The event loop implements it for
// real and the simulator from a seed. Every call is made, and every callback runs, on one thread.
class Runtime {
 public:
  using Callback = std::function<void()>;
  using TimerId = uint64_t;

  virtual ~Runtime() = default;

  virtual Duration now() const = 0;
  virtual uint64_t unix_seconds() const = 0;

  // Runs `callback` soon, in the order of posting, and never inside this call.
  virtual void post(Callback callback) = 0;

  // Ids are never 0. Cancelling a timer that has fired does nothing.
  virtual TimerId after(Duration delay, Callback callback) = 0;
  virtual void cancel(TimerId timer) = 0;

  // Threads that compute, the calling one included.
  virtual unsigned threads() const = 0;
  // Runs `work`, which touches no shared state, on any thread, and then posts `done`.
  virtual void offload(Callback work, Callback done) = 0;
  // The same for work of a few microseconds, which is worth a thread only together with more.
  virtual void offload_small(Callback work, Callback done) {
    offload(std::move(work), std::move(done));
  }

  // Cryptographically random, except in the simulator.
  virtual void fill_random(std::span<uint8_t> bytes) = 0;
};

}  // namespace nmraid
