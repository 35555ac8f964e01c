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
  Duration last_round = holder_.runtime.now();
  while (!holder_.stopping) {
    const StoreRef store = holder_.store;
    bool worked = false;
    if (store->writable() && (untidy_ || !cache_.durable_through(demanded_)))
      worked = co_await round(*store);
    if (worked) last_round = holder_.runtime.now();
    if (worked || holder_.stopping || store != holder_.store) continue;

    const Duration left = last_round + kIdleBeforeClosing - holder_.runtime.now();
    if (!store->writable() || !store->intents.open() || cache_.kept_in_intent_log() > 0) {
      co_await work_.wait();
    } else if (left > Duration::zero()) {
      co_await work_.wait_for(left);
    } else {
      store->intents.request_renewal();
      co_await publish_renewal(*store);
    }
  }
}

// Returns whether there was anything to do.
Task<bool> IntentWriter::round(Store& store) {
  {
    const auto turn = co_await store.intents.turn();
    const uint64_t ticket = demanded_;
    const bool tidying = std::exchange(untidy_, false);
    for (bool first = true;; first = false) {
      IntentBatch batch;
      overflowing_ = !cache_.take_unlogged(ticket, store.intents.capacity(),
                                           store.intents.blocks_at_once(), batch);
      if (overflowing_) on_change_();
      if (first && (tidying || !batch.entries.empty() || cache_.owes_revocations(ticket))) {
        batch.revocations = cache_.take_revocations();
      }
      if (batch.entries.empty() && batch.revocations.empty()) break;
      co_await store.intents.append(std::move(batch));
    }
    if (!cache_.awaits_acknowledgement()) {
      if (!tidying) co_return false;
      co_await store.intents.seal();
    }
    co_await store.intents.flush();
  }
  co_await publish_renewal(store);
  co_return true;
}

Task<> IntentWriter::publish_renewal(Store& store) {
  // A failure has halted the store. Its successor begins a log with all that is kept.
  while (!store.stopped() && !store.intents.settled())
    static_cast<void>(co_await store.journal.save());
  if (store.stopped()) co_return;
  cache_.acknowledge();
  on_change_();
}

}  // namespace nmraid
