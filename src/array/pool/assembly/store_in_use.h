#pragma once

#include "array/pool/api/pool.h"
#include "array/pool/assembly/store.h"

namespace nmraid {

// The store behind the pool's session, which a reload replaces.
class StoreInUse : public Pool {
 public:
  // `grace` is how long requests wait for lost members before they fail.
  StoreInUse(Runtime& runtime, uint64_t memory, Duration grace)
      : Pool(runtime, memory), grace_(grace) {}

  const StoreRef& store() const { return store_; }
  // Begins a new session.
  void use(StoreRef store);
  // Notified of everything that the supervisor, a job or a waiting writer acts on.
  Signal& wake() { return wake_; }
  Duration grace() const { return grace_; }
  // A reload that begins within the grace is waited for, however slow a member makes it.
  void begin_reload() { reload_began_ = runtime_.now(); }
  void end_reload() { reload_began_.reset(); }
  uint64_t client_requests() const { return client_requests_; }

  Task<bool> outlast(SessionRef halted) override;
  Task<> pause(Duration delay) override;

 protected:
  Task<Status> wait_until(bool (Session::*usable)() const) override;

 private:
  Duration grace_;
  std::optional<Duration> reload_began_;
  StoreRef store_;
};

}  // namespace nmraid
