// The firmware of a SATA hard disk: a queue of reads and a volatile write cache, before one arm.
//
// - A write is answered when it fits in the cache, and a flush when all earlier writes have left.
// - Reads go first. While somebody waits for the cache to drain, reads and writes take turns.
// - Within a queue, the arm takes the access that it can begin soonest, unless one is starving.

#include <condition_variable>
#include <list>
#include <mutex>
#include <thread>

#include "arm.h"

namespace nmraid::bench {
namespace {

class HardDisk final : public Timing {
 public:
  HardDisk(uint64_t size, Platter platter)
      : arm_(size, platter), firmware_([this](const std::stop_token& stop) { run(stop); }) {}

  void read(Extent extent) override { enqueue_and_wait(reads_, extent); }

  // By default Linux sends a SATA disk no FUA, but a flush after the write.
  void write(Extent extent, bool fua) override {
    enqueue_and_wait(writes_, extent);
    if (fua) flush();
  }

  void flush() override { enqueue_and_wait(flushes_, {}); }

 private:
  static constexpr uint64_t kCacheBytes = 32 << 20;
  static constexpr unsigned kCacheExtents = 256;
  static constexpr unsigned kReadsSorted = 32;
  static constexpr unsigned kWritesSorted = 64;
  // One access in this many is a read, when a sequential write is in the way.
  static constexpr unsigned kStreamPeriod = 16;
  // One access in this many may go to a starving request.
  static constexpr unsigned kFairnessPeriod = 8;
  static constexpr Seconds kPatience{0.5};
  static constexpr Seconds kPatienceOfCachedWrite{2};

  struct Caller {
    std::condition_variable wake;
    bool answered = false;
  };
  struct Command {
    Access access;
    uint64_t order = 0;
    // Null once it has been answered.
    Caller* caller = nullptr;
  };
  using Queue = std::list<Command>;

  void enqueue_and_wait(Queue& queue, Extent extent) {
    Caller caller;
    std::unique_lock lock(mutex_);
    queue.push_back({{extent, &queue == &reads_, now()}, ++commands_, &caller});
    answer_from_cache();
    work_.notify_one();
    caller.wake.wait(lock, [&] { return caller.answered; });
  }

  static void answer(Command& command) {
    if (command.caller == nullptr) return;
    command.caller->answered = true;
    command.caller->wake.notify_one();
    command.caller = nullptr;
  }

  void answer_from_cache() {
    uint64_t bytes = 0;
    unsigned extents = 0;
    const Extent* previous = nullptr;
    for (Command& write : writes_) {
      const Extent& extent = write.access.extent;
      bytes += extent.length;
      if (previous == nullptr || previous->end() != extent.offset) ++extents;
      if (bytes > kCacheBytes || extents > kCacheExtents) break;
      answer(write);
      previous = &extent;
    }
    while (!flushes_.empty() && (writes_.empty() || behind_flush(writes_.front()))) {
      answer(flushes_.front());
      flushes_.pop_front();
    }
  }

  bool behind_flush(const Command& write) const {
    return !flushes_.empty() && write.order > flushes_.front().order;
  }

  bool cache_holds_somebody_up() const {
    return !writes_.empty() && (!flushes_.empty() || writes_.back().caller != nullptr);
  }

  Queue& next_queue() {
    if (reads_.empty()) return writes_;
    if (!cache_holds_somebody_up()) return reads_;
    const bool in_stream =
        !arm_.was_reading() && writes_.front().access.extent.offset == arm_.position();
    if (in_stream) return accesses_ % kStreamPeriod == 0 ? reads_ : writes_;
    return accesses_ % 2 == 0 ? writes_ : reads_;
  }

  Queue::iterator next_of(Queue& queue) {
    const bool writing = &queue == &writes_;
    const Seconds patience =
        writing && !cache_holds_somebody_up() ? kPatienceOfCachedWrite : kPatience;
    auto soonest = queue.begin();
    if (accesses_ % kFairnessPeriod == 0 && now() - soonest->access.asked > patience)
      return soonest;

    Instant start = Instant::max();
    unsigned left = writing ? kWritesSorted : kReadsSorted;
    for (auto other = queue.begin(); other != queue.end() && left > 0; ++other, --left) {
      if (writing && behind_flush(*other)) break;
      const Instant other_start = arm_.start_of(other->access);
      if (other_start >= start) continue;
      start = other_start;
      soonest = other;
    }
    return soonest;
  }

  void run(const std::stop_token& stop) {
    std::unique_lock lock(mutex_);
    while (work_.wait(lock, stop, [this] { return !reads_.empty() || !writes_.empty(); })) {
      Queue& queue = next_queue();
      const auto command = next_of(queue);
      const Instant done = arm_.perform(command->access);
      ++accesses_;
      lock.unlock();
      std::this_thread::sleep_until(done);
      lock.lock();
      answer(*command);
      queue.erase(command);
      answer_from_cache();
    }
  }

  std::mutex mutex_;
  std::condition_variable_any work_;
  Arm arm_;
  // Each is in the order of arrival. `writes_` is the cache, and then those that wait for room.
  Queue reads_, writes_, flushes_;
  uint64_t commands_ = 0;
  uint64_t accesses_ = 0;
  std::jthread firmware_;
};

}  // namespace

std::unique_ptr<Timing> make_hard_disk(uint64_t size, Platter platter) {
  return std::make_unique<HardDisk>(size, platter);
}

}  // namespace nmraid::bench
