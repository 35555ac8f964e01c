#include "array/pool/assembly/upkeep.h"

#include "array/pool/stripes/stripe_repair.h"

namespace nmraid {

using namespace std::chrono_literals;

namespace {

// Until a second passes without a commit, or for `longest`.
Task<> wait_for_lull(StoreInUse& holder, const Store& store, Duration longest) {
  for (Duration waited{}; waited < longest; waited += 1s) {
    const uint64_t commit = store.journal.last_commit();
    co_await holder.pause(1s);
    if (commit == store.journal.last_commit()) break;
  }
}

}  // namespace

Task<> keep_manifest(StoreInUse& holder) {
  std::optional<Duration> due;
  while (!holder.stopping()) {
    const StoreRef store = holder.store();
    const Duration now = holder.runtime().now();
    if (store->writable() && (store->roster.needs_epoch() || (due && now >= *due))) {
      due.reset();
      // Here and below, a failure has halted the store, which is the supervisor's business.
      static_cast<void>(co_await store->journal.save());
    } else if (store->writable() && store->keeper.unsaved()) {
      if (!due) due = now + 1s;
      co_await holder.wake().wait_for(*due - now);
    } else {
      due.reset();
      co_await holder.wake().wait();
    }
  }
}

Task<> keep_log_short(StoreInUse& holder) {
  while (!holder.stopping()) {
    const StoreRef store = holder.store();
    if (!store->writable() || store->journal.empty()) {
      co_await holder.wake().wait();
      continue;
    }
    co_await wait_for_lull(holder, *store, 10s);
    if (!store->journal.empty()) static_cast<void>(co_await store->journal.checkpoint());
  }
}

Task<> keep_repairing(StoreInUse& holder) {
  std::optional<uint64_t> recheck_from;
  while (!holder.stopping()) {
    const StoreRef store = holder.store();
    const bool usable = store->writable() || store->condition.read_only();
    if (!usable) recheck_from.reset();
    std::optional<KnownDamage::Repair> repair;
    if (store->writable()) repair = store->damage.take_repair();
    if (repair) {
      co_await store->repair.repair_stripe(repair->stripe, std::move(repair->blocks));
      if (store->roster.out_of_space()) co_await holder.pause(kPauseOfARepair);
      co_await yield(holder.runtime());
    } else if (recheck_from || (usable && store->damage.take_recheck())) {
      recheck_from = co_await store->repair.recheck_next_loss(recheck_from.value_or(0));
      co_await yield(holder.runtime());
    } else {
      co_await holder.wake().wait();
    }
  }
}

Task<> keep_discarding(StoreInUse& holder) {
  // What is left after this stays allocated until it is used again.
  constexpr Duration kTimeAtAStop = 500ms;
  while (!holder.stopping()) {
    const StoreRef store = holder.store();
    const Duration until_lapse = store->discarder.clear_lapsed_notes();
    if (!store->writable() || !store->roster.has_unused_room()) {
      co_await holder.wake().wait_for(until_lapse);
      continue;
    }
    if (!store->roster.out_of_space()) co_await wait_for_lull(holder, *store, 30s);
    while (!holder.stopping() && store->roster.has_unused_room()) {
      co_await store->discarder.discard_round();
      co_await yield(holder.runtime());
    }
  }
  const StoreRef store = holder.store();
  const Duration end = holder.runtime().now() + kTimeAtAStop;
  while (store->writable() && store->roster.has_unused_room() && holder.runtime().now() < end) {
    co_await store->discarder.discard_round();
  }
}

Task<> keep_announcing_starvation(StoreInUse& holder) {
  bool announced = false;
  while (!holder.stopping()) {
    const Store& store = *holder.store();
    const bool starving = store.writable() && store.pressure.starving();
    if (starving && !announced) {
      store.context.emit(LogLevel::error, EventKind::writes_refused,
                         "writes fail: " + store.problem().message);
    } else if (announced && store.accepts_writes()) {
      store.context.emit(LogLevel::info, EventKind::array_resumed, "writes go on");
    }
    announced = starving;
    co_await holder.wake().wait();
  }
}

}  // namespace nmraid
