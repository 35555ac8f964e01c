#pragma once

#include <functional>

#include "array/pool/api/pool.h"

namespace nmraid {

// Takes writes out of the backlog once a commit has dealt with them. Those that arrive together
// share a manifest.
//
// Until then a power cut brings them back. So whatever newer that commit had, a cached write or a
// trim, counts only afterwards.
class Revoker {
 public:
  // `on_change` is called when writes have left the backlog, or stuck() has become true.
  Revoker(Pool& pool, size_t most_steps, std::function<void()> on_change)
      : pool_(pool),
        most_steps_(most_steps),
        on_change_(std::move(on_change)),
        news_(pool.runtime()),
        done_(pool.runtime()) {}

  // Returns whether the stripe has left the backlog. If not, the session or the pool has stopped.
  Task<bool> revoke(SessionRef session, uint64_t stripe);
  // Ends when the revocations so far are durable, or stuck.
  Task<> wait_for_round() {
    if (running_ && !stuck_) co_await done_.wait();
  }
  // The revocations are too scattered for the manifest, until a sweep has joined some of them.
  bool stuck() const { return stuck_; }
  // The pool or the session has changed.
  void wake() { news_.notify(); }

 private:
  bool may_go_on(const Session& session) const { return !session.stopped() && !pool_.stopping(); }
  Task<> round(Session& session);

  Pool& pool_;
  size_t most_steps_;
  std::function<void()> on_change_;
  Signal news_;
  Signal done_;
  bool running_ = false;
  bool stuck_ = false;
};

}  // namespace nmraid
