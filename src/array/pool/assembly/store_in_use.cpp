#include "array/pool/assembly/store_in_use.h"

namespace nmraid {

Task<bool> StoreHolder::outlast(StoreRef halted) {
  while (store == halted && !stopping) {
    const Duration left = halted->condition.halted_at() + grace - runtime.now();
    if (left <= Duration::zero()) break;
    co_await wake.wait_for(left);
  }
  co_return store != halted;
}

Task<> StoreHolder::pause(Duration delay) {
  const Duration end = runtime.now() + delay;
  while (!stopping && runtime.now() < end) co_await wake.wait_for(end - runtime.now());
}

Task<Status> StoreHolder::wait_until(bool (Store::*usable)() const) {
  for (unsigned halts = 0; stopping || !(*store.*usable)();) {
    if (stopping) co_return fail(Errc::stopping, "the array is stopping");
    const StoreRef current = store;
    if (current->condition.starting() && !current->roster.out_of_space()) {
      co_await wake.wait();
      continue;
    }
    bool replaced = false;
    if (current->condition.halted() && ++halts <= kHaltsToOutlast)
      replaced = co_await outlast(current);
    if (!replaced) co_return current->problem();
  }
  co_return Status();
}

}  // namespace nmraid
