#pragma once

#include <map>

#include "async/sync.h"

namespace nmraid {

// What a transaction must hold, in the one order that cannot deadlock:
//
//   1. the stripes' locks, in ascending order, from the first read to the last write
//   2. working memory, for parity and for blocks on their way
//   3. its turn to send strips to the members
//
// The journal's lock comes after all three. Readers need none.
class StripeGate {
 public:
  class [[nodiscard]] Lock {
   public:
    Lock(StripeGate& gate, uint64_t stripe, Semaphore::Permit permit)
        : gate_(&gate), stripe_(stripe), permit_(std::move(permit)) {}
    Lock(Lock&& other) noexcept
        : gate_(std::exchange(other.gate_, nullptr)),
          stripe_(other.stripe_),
          permit_(std::move(other.permit_)) {}
    Lock& operator=(Lock&&) = delete;
    ~Lock();

    uint64_t stripe() const { return stripe_; }

   private:
    StripeGate* gate_;
    uint64_t stripe_;
    Semaphore::Permit permit_;
  };

  StripeGate(Runtime& runtime, uint64_t working_memory)
      : runtime_(runtime), memory_(runtime, working_memory), strip_order_(runtime, 1) {}

  Task<Lock> lock(uint64_t stripe);
  bool locked(uint64_t stripe) const { return locks_.contains(stripe); }
  Semaphore::Awaiter memory(uint64_t stripe, uint64_t bytes);
  // Threads finish encoding in any order, and a disk is only fast when strips come in theirs.
  Semaphore::Awaiter strip_turn(uint64_t stripe);

  // Returns once every change that has begun by now has ended.
  Task<> wait_for_changes();

 private:
  Runtime& runtime_;
  std::map<uint64_t, Semaphore> locks_;
  Semaphore memory_;
  Semaphore strip_order_;
};

}  // namespace nmraid
