#include "array/pool/journal/stripe_gate.h"

#include "base/result.h"

namespace nmraid {

StripeGate::Lock::~Lock() {
  if (gate_ == nullptr) return;
  permit_.release();
  const auto found = gate_->locks_.find(stripe_);
  if (found->second.idle()) gate_->locks_.erase(found);
}

Task<StripeGate::Lock> StripeGate::lock(uint64_t stripe) {
  Semaphore& semaphore = locks_.try_emplace(stripe, runtime_, 1).first->second;
  Semaphore::Permit permit = co_await semaphore.acquire();
  co_return Lock(*this, stripe, std::move(permit));
}

Semaphore::Awaiter StripeGate::memory(uint64_t stripe, uint64_t bytes) {
  require(locked(stripe), "working memory is taken after the stripe's lock");
  return memory_.acquire(bytes);
}

Semaphore::Awaiter StripeGate::strip_turn(uint64_t stripe) {
  require(locked(stripe), "strips are written under the stripe's lock");
  return strip_order_.acquire();
}

Task<> StripeGate::wait_for_changes() {
  std::vector<uint64_t> held;
  held.reserve(locks_.size());
  for (const auto& [stripe, semaphore] : locks_) held.push_back(stripe);
  for (const uint64_t stripe : held) {
    const Lock passed = co_await lock(stripe);
  }
}

}  // namespace nmraid
