#include "array/cache/revoker.h"

#include <algorithm>

namespace nmraid {

Task<bool> Revoker::revoke(SessionRef session, uint64_t stripe) {
  Backlog& backlog = session->backlog();
  if (backlog.has(stripe)) backlog.note_home(stripe);
  news_.notify();
  while (backlog.has(stripe) && may_go_on(*session)) {
    if (running_) {
      co_await done_.wait();
      continue;
    }
    running_ = true;
    // The other stripes of its batch follow in this turn.
    co_await NextTurn(pool_.runtime());
    co_await round(*session);
    running_ = false;
    done_.notify();
  }
  co_return !backlog.has(stripe);
}

// Ends when one revision has gone through. Only writes that wait for an absent member can keep the
// sweep from making that possible.
Task<> Revoker::round(Session& session) {
  Runtime& runtime = pool_.runtime();
  WritePressure::WaitingWrite waiting(session.pressure(), runtime.now());
  while (may_go_on(session)) {
    const size_t held = session.pressure().held().size();
    const Status revised = co_await session.revise_backlog(
        std::min(most_steps_ + 2 * held, BacklogRecord::kMostSteps));
    stuck_ = !revised && may_go_on(session);
    on_change_();
    if (!stuck_) break;
    done_.notify();
    if (held == 0) {
      waiting.stand_aside(runtime.now());
    } else {
      waiting.blocked(Obstacle::member,
                      fail(Errc::io, "too many writes wait for an absent member; see the status"),
                      runtime.now(), false);
    }
    co_await news_.wait_for(WritePressure::kWaitBeforeMoving);
  }
  stuck_ = false;
}

}  // namespace nmraid
