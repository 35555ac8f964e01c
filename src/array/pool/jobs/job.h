#pragma once

#include <cstdint>
#include <functional>
#include <vector>

#include "array/api/status.h"
#include "async/sync.h"

namespace nmraid {

// A resumable walk over the written stripes of one store.
class Job {
 public:
  struct Progress {
    uint64_t done = 0;
    uint64_t total = 0;
  };

  // How many stripes of a step are under way together.
  static constexpr size_t kStripesAtOnce = 16;

  virtual ~Job() = default;

  virtual JobKind kind() const = 0;
  // Works on at most `limit` stripes, and returns on how many. The last step records the end.
  virtual Task<Result<size_t>> step(size_t limit) = 0;
  // Whether nothing is left for it to do.
  virtual bool done() const = 0;
  // Once it is done: whether it has achieved what it was for.
  virtual Status outcome() const = 0;
  // Makes the progress so far outlast a restart.
  virtual Task<> save() = 0;
  // In stripes.
  virtual Progress progress() const = 0;
};

// A step that lacked room leaves its stripes to the next, and ends with this pause.
inline constexpr Duration kPauseWithoutRoom = std::chrono::milliseconds(500);

template <typename Outcome>
bool lacked_room(const Outcome& outcome) {
  return !outcome && outcome.error().code == Errc::no_space;
}

using StripeWork = std::function<Task<>(uint64_t stripe)>;

// Begins them in order, with at most `at_once` waiting for the members, and returns when all end.
inline Task<> work_on_stripes(Runtime& runtime, const std::vector<uint64_t>& stripes,
                              const StripeWork& work, size_t at_once = Job::kStripesAtOnce) {
  TaskGroup group(runtime);
  for (const uint64_t stripe : stripes) {
    group.start(work(stripe));
    co_await group.join(at_once);
  }
  co_await group.join();
}

}  // namespace nmraid
