#pragma once

#include <coroutine>
#include <functional>
#include <map>

#include "async/runtime.h"
#include "base/size.h"
#include "base/small_pool.h"

namespace nmraid {

// Lets requests that touch the same block go one at a time, in the order of their calls. So a write
// that a client has sent again cannot be overtaken by its first copy, and merging part of a block
// races with nothing. Requests for other blocks do not wait.
//
// The lock knows only the last place in line for each run of blocks. A newcomer waits for those
// whose runs it touches, which have waited for all before them, and takes the runs over. Each place
// adds at most three runs, so the work is linear in the places, whatever their sizes. A place that
// is alone, as most are, is not even entered.
class RangeLock {
  struct Entry;

 public:
  // A place in the queue, from its construction to its end. It must not end while it must wait.
  class [[nodiscard]] Place {
   public:
    Place(RangeLock& lock, ByteRange range) : lock_(lock), range_(range) {
      if (lock.alone_ == nullptr && lock.runs_.empty()) {
        lock.alone_ = this;
      } else {
        lock.join(*this);
      }
    }
    Place(const Place&) = delete;
    Place& operator=(const Place&) = delete;
    ~Place() {
      if (entry_ == nullptr) {
        lock_.alone_ = nullptr;
      } else {
        lock_.leave(entry_);
      }
    }

    struct Awaiter : std::suspend_always {
      void await_suspend(std::coroutine_handle<> handle) const { entry->waiter = handle; }
      Entry* entry;
    };

    // `while (place.must_wait()) co_await place.change();`
    bool must_wait() const { return entry_ != nullptr && entry_->ahead > 0; }
    Awaiter change() const { return {{}, entry_}; }

   private:
    friend class RangeLock;

    RangeLock& lock_;
    ByteRange range_;
    // Null while it is alone. The next place enters it.
    mutable Entry* entry_ = nullptr;
  };

  explicit RangeLock(Runtime& runtime) : runtime_(runtime) {}

  // How often a run was looked at: the measure of the lock's work.
  uint64_t steps() const { return steps_; }

 private:
  struct Entry {
    // How often it is listed in `behind` of another.
    size_t ahead = 0;
    PooledVector<std::reference_wrapper<Entry>> behind;
    // Where its runs begin. Later places may have taken some.
    PooledVector<uint64_t> runs;
    std::coroutine_handle<> waiter;
  };
  struct Run {
    uint64_t end;
    Entry* last;
  };
  using Runs =
      std::map<uint64_t, Run, std::less<>, SmallPoolAllocator<std::pair<const uint64_t, Run>>>;

  void join(const Place& place);
  Entry* enter(ByteRange range);
  Runs::iterator split_at(uint64_t block);
  void leave(Entry* entry);

  Runtime& runtime_;
  const Place* alone_ = nullptr;
  // By their first blocks. They do not overlap.
  Runs runs_;
  uint64_t steps_ = 0;
};

}  // namespace nmraid
