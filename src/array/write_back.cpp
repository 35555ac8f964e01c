#include "array/write_back.h"

#include <algorithm>

#include "array/stripe_writer.h"

namespace nmraid {
namespace {

constexpr size_t kMaxWriteBacks = 512;
constexpr Duration kPatienceForSlots = std::chrono::seconds(10);
constexpr Duration kAgeStep = std::chrono::seconds(2);

}  // namespace

Task<> WriteBack::run() {
  TaskGroup tasks(live_.runtime);
  tasks.start(relay_changes());
  while (!live_.stopping) {
    while (running_ < kMaxWriteBacks && live_.store->writable()) {
      const auto stripe = cache_.claim(due_);
      if (!stripe) break;
      tasks.start(write_back(live_.store, *stripe));
    }
    if (!cache_.empty() && !ageing_ && live_.store->writable()) tasks.start(age_writes());
    co_await work_.wait();
  }
  co_await tasks.join();
}

Task<> WriteBack::relay_changes() {
  while (!live_.stopping) {
    co_await live_.changed.wait();
    work_.notify();
    progress_.notify();
  }
}

Task<> WriteBack::age_writes() {
  ageing_ = true;
  const uint64_t ticket = cache_.last_ticket();
  co_await live_.pause(kAgeStep);
  due_ = std::max(due_, ticket);
  ageing_ = false;
  work_.notify();
}

// Returns whether the stripe's claim has ended, which it has not when no slot was free.
Task<bool> WriteBack::try_write_back(Store& store, uint64_t stripe) {
  const auto guard = co_await store.locks.acquire(stripe);
  std::vector<BlockWrite> writes = cache_.freeze(stripe);
  const std::function<void()> on_durable = [&] {
    cache_.mark_durable(stripe);
    progress_.notify();
  };
  Status status;
  if (!writes.empty()) {
    status = co_await write_volume_blocks(store, stripe, std::move(writes), on_durable);
  }
  if (!status && !store.roster.sealed() && !live_.stopping) {
    cache_.thaw(stripe);
    co_return false;
  }
  cache_.finish(stripe, static_cast<bool>(status));
  co_return true;
}

// Slots come free with commits. When none does, a job has to move stripes, and needs their locks.
Task<> WriteBack::write_back(StoreRef store, uint64_t stripe) {
  ++running_;
  const Duration began = live_.runtime.now();
  bool starving = false;
  for (;;) {
    const bool ended = co_await try_write_back(*store, stripe);
    if (ended) break;
    if (!starving && live_.runtime.now() - began > kPatienceForSlots) {
      starving = true;
      ++store->starving;
      live_.changed.notify();
    }
    co_await store->committed.wait_for(std::chrono::seconds(1));
  }
  if (starving && --store->starving == 0) live_.changed.notify();
  --running_;
  progress_.notify();
  work_.notify();
}

Task<Status> WriteBack::wait_for_room() {
  for (;;) {
    const Status status = co_await live_.wait_until_ready();
    if (!status || !cache_.full()) co_return status;
    work_.notify();
    co_await progress_.wait();
  }
}

Task<Status> WriteBack::flush() {
  const uint64_t ticket = cache_.last_ticket();
  due_ = ticket;
  work_.notify();
  while (!cache_.durable_through(ticket)) {
    const Status status = co_await live_.wait_until_ready();
    if (cache_.durable_through(ticket)) break;
    if (!status) co_return status;
    co_await progress_.wait();
  }
  co_return Status();
}

}  // namespace nmraid
