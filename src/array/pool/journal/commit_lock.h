#pragma once

#include "async/sync.h"

namespace nmraid {

// Proof that its holder keeps commits, checkpoints and manifests out. Journal::lock() gives it.
class [[nodiscard]] CommitLock {
 public:
  struct Awaiter : Semaphore::Awaiter {
    CommitLock await_resume() const { return CommitLock(Semaphore::Awaiter::await_resume()); }
  };

 private:
  explicit CommitLock(Semaphore::Permit permit) : permit_(std::move(permit)) {}

  Semaphore::Permit permit_;
};

}  // namespace nmraid
