#pragma once

#include "array/pool/assembly/store.h"

namespace nmraid {

// How many halts one request sits through. A member that comes back only to fail again must not
// keep it waiting for ever.
inline constexpr unsigned kHaltsToOutlast = 4;

// The store that is in use, which a reload replaces.
struct StoreHolder {
  StoreHolder(Runtime& array_runtime, Duration halt_grace)
      : runtime(array_runtime), grace(halt_grace), wake(array_runtime) {}

  bool ready() const { return !stopping && store->accepts_writes(); }
  // Waits through a start, and through a halt for as long as its grace lasts.
  Task<Status> wait_until_ready() { return wait_until(&Store::accepts_writes); }
  // The same for what needs no room, and so need not mind the writes that wait for some.
  Task<Status> wait_until_writable() { return wait_until(&Store::commits); }
  Task<Status> wait_until(bool (Store::*usable)() const);
  // Waits for the successor of a halted store. False when the grace has run out.
  Task<bool> outlast(StoreRef halted);
  // Sleeps, unless the array stops first.
  Task<> pause(Duration delay);

  Runtime& runtime;
  // How long requests wait for lost members before they fail.
  Duration grace;
  Signal wake;
  StoreRef store;
  bool stopping = false;
  // Lets jobs see that clients are busy.
  uint64_t client_requests = 0;
};

}  // namespace nmraid
