#pragma once

#include "array/api/options.h"
#include "array/pool/api/session.h"

namespace nmraid {

// How many halts one request sits through. A member that comes back only to fail again must not
// keep it waiting for ever.
inline constexpr unsigned kHaltsToOutlast = 4;

// Stripes by number, on members that come and go. It outlasts a halt, after which it has a new
// session. Whoever uses a session across a wait holds a reference to it.
class Pool {
 public:
  Pool(Runtime& runtime, uint64_t memory) : runtime_(runtime), memory_(memory), wake_(runtime) {}
  Pool(const Pool&) = delete;
  Pool& operator=(const Pool&) = delete;
  virtual ~Pool() = default;

  Runtime& runtime() const { return runtime_; }
  const MemoryPlan& memory() const { return memory_; }
  const Geometry& geometry() const { return session_->label().geometry; }
  const SessionRef& session() const { return session_; }
  bool stopping() const { return stopping_; }
  bool ready() const { return !stopping_ && session_->accepts_writes(); }

  // Waits through a start, and through a halt for as long as its grace lasts.
  Task<Status> wait_until_ready() { return wait_until(&Session::accepts_writes); }
  // The same for what needs no room, and so need not mind the writes that wait for some.
  Task<Status> wait_until_writable() { return wait_until(&Session::commits); }
  // Waits for the successor of a halted session. False when the grace has run out.
  virtual Task<bool> outlast(SessionRef halted) = 0;
  // Ends when anything has changed that a waiting writer may act on.
  Signal::Awaiter wait_for_news() { return wake_.wait(); }
  // Something above the pool has changed that others wait for.
  void announce() { wake_.notify(); }
  // Sleeps, unless the pool stops first.
  virtual Task<> pause(Duration delay) = 0;

  // Lets jobs see that clients are busy.
  void note_client_request() { ++client_requests_; }

 protected:
  virtual Task<Status> wait_until(bool (Session::*usable)() const) = 0;

  Runtime& runtime_;
  MemoryPlan memory_;
  Signal wake_;
  SessionRef session_;
  bool stopping_ = false;
  uint64_t client_requests_ = 0;
};

}  // namespace nmraid
