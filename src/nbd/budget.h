#pragma once

#include <algorithm>
#include <cstdint>
#include <utility>

#include "async/sync.h"
#include "base/size.h"

namespace nmraid::nbd {

// Payload memory that all connections draw on.
struct Budget {
  explicit Budget(uint64_t bytes) : total(bytes / kBlockSize * kBlockSize), free(total) {}

  uint64_t total;
  uint64_t free;
};

// One connection's use of the budget. A connection only ever waits for memory that it holds
// itself: with none held, it gets what there is, and a little is always there. So a client that
// stalls can make others work in smaller pieces, but cannot stop them.
class Allowance {
 public:
  static constexpr uint64_t kPrivate = 64 * kKiB;
  // The volume needs about this much for a request however small: a table, a block and the tasks.
  static constexpr uint64_t kLeastGrant = 32 * kKiB;

  // Gives its bytes back when destroyed.
  class Grant {
   public:
    Grant() = default;
    Grant(Allowance* owner, uint64_t size) : owner_(owner), size_(size) {}
    Grant(Grant&& other) noexcept
        : owner_(std::exchange(other.owner_, nullptr)), size_(other.size_) {}
    Grant& operator=(Grant&&) = delete;
    ~Grant() {
      if (owner_ != nullptr) owner_->give_back(size_);
    }

    uint64_t size() const { return size_; }

   private:
    Allowance* owner_ = nullptr;
    uint64_t size_ = 0;
  };

  Allowance(Runtime& runtime, Budget& budget)
      : budget_(&budget),
        share_(std::max(kPrivate, budget.total / 2 / kBlockSize * kBlockSize)),
        returned_(runtime) {}

  // How much of a long transfer to ask for at a time.
  uint64_t piece_size() const { return std::clamp(share_ / 2, kPrivate, kMiB); }

  // Whole blocks, at least kLeastGrant. Less than `bytes` only when nothing else is held.
  Task<Grant> take(uint64_t bytes) {
    while (grants_ > 0 && !has_room(bytes)) co_await returned_.wait();
    co_return take_now(bytes);
  }

  // Whether take() would give all of `bytes` at once. Then take_now() does so with no coroutine.
  bool has_room(uint64_t bytes) const {
    return whole_blocks(bytes) <= available() && grants_ < kMaxGrants;
  }
  Grant take_now(uint64_t bytes) {
    bytes = std::min(whole_blocks(bytes), available());
    ++grants_;
    hold(held_ + bytes);
    return {this, bytes};
  }

 private:
  static constexpr unsigned kMaxGrants = 256;

  static uint64_t whole_blocks(uint64_t bytes) {
    return round_up(std::max(bytes, kLeastGrant), kBlockSize);
  }
  uint64_t borrowed() const { return std::max(held_, kPrivate) - kPrivate; }
  uint64_t available() const {
    return std::min(share_, kPrivate + borrowed() + budget_->free) - held_;
  }

  void hold(uint64_t bytes) {
    budget_->free += borrowed();
    held_ = bytes;
    budget_->free -= borrowed();
  }

  void give_back(uint64_t bytes) {
    --grants_;
    hold(held_ - bytes);
    returned_.notify();
  }

  Budget* budget_;
  uint64_t share_;
  uint64_t held_ = 0;
  unsigned grants_ = 0;
  Signal returned_;
};

using Grant = Allowance::Grant;

}  // namespace nmraid::nbd
