#include "array/cache/intent_writer.h"

#include <algorithm>
#include <utility>

namespace nmraid {

namespace {

// A closed log needs no holders at the next start, and opening one costs a flush a manifest.
constexpr Duration kIdleBeforeClosing = std::chrono::seconds(15);

}  // namespace

void IntentWriter::demand(uint64_t ticket) {
  demanded_ = std::max(demanded_, ticket);
  work_.notify();
}

void IntentWriter::tidy_up() {
  untidy_ = true;
  work_.notify();
}

Task<> IntentWriter::run() {
  Duration last_round = pool_.runtime().now();
  while (!pool_.stopping()) {
    const SessionRef session = pool_.session();
    bool worked = false;
    if (session->writable() && (untidy_ || !cache_.durable_through(demanded_)))
      worked = co_await round(*session);
    if (worked) last_round = pool_.runtime().now();
    if (worked || pool_.stopping() || session != pool_.session()) continue;

    const Duration left = last_round + kIdleBeforeClosing - pool_.runtime().now();
    if (!session->writable() || !session->intents().open() || cache_.kept_in_intent_log() > 0) {
      co_await work_.wait();
    } else if (left > Duration::zero()) {
      co_await work_.wait_for(left);
    } else {
      session->intents().request_renewal();
      co_await publish_renewal(*session);
    }
  }
}

// Returns whether there was anything to do.
Task<bool> IntentWriter::round(Session& session) {
  {
    const auto turn = co_await session.intents().turn();
    const uint64_t ticket = demanded_;
    const bool tidying = std::exchange(untidy_, false);
    for (bool first = true;; first = false) {
      IntentBatch batch;
      overflowing_ = !cache_.take_unlogged(ticket, session.intents().capacity(),
                                           session.intents().blocks_at_once(), batch);
      if (overflowing_) on_change_();
      // With each new write go the revocations so far, so that the log fits the cache at a start.
      if (!batch.entries.empty() || (first && (tidying || cache_.owes_revocations(ticket))))
        batch.revocations = cache_.take_revocations();
      if (batch.entries.empty() && batch.revocations.empty()) break;
      co_await session.intents().append(std::move(batch));
    }
    if (!cache_.awaits_acknowledgement()) {
      if (!tidying) co_return false;
      co_await session.intents().seal();
    }
    co_await session.intents().flush();
  }
  co_await publish_renewal(session);
  co_return true;
}

Task<> IntentWriter::publish_renewal(Session& session) {
  // A failure has halted the session. Its successor begins a log with all that is kept.
  while (!session.stopped() && !session.intents().settled())
    static_cast<void>(co_await session.save());
  if (session.stopped()) co_return;
  cache_.acknowledge();
  on_change_();
}

}  // namespace nmraid
