#include "array/pool/assembly/store_in_use.h"

#include "array/pool/assembly/store_session.h"

namespace nmraid {

void StoreInUse::use(StoreRef store) {
  require(!store_ || store_->stopped(), "one store writes at a time");
  store_ = std::move(store);
  session_ = std::make_shared<StoreSession>(store_);
}

Task<bool> StoreInUse::outlast(SessionRef halted) {
  while (session_ == halted && !stopping_) {
    const Duration end = store_->condition.halted_at() + grace_;
    if (runtime_.now() < end) {
      co_await wake_.wait_for(end - runtime_.now());
    } else if (reload_began_ && *reload_began_ < end) {
      co_await wake_.wait();
    } else {
      break;
    }
  }
  co_return session_ != halted;
}

Task<> StoreInUse::pause(Duration delay) {
  const Duration end = runtime_.now() + delay;
  while (!stopping_ && runtime_.now() < end) co_await wake_.wait_for(end - runtime_.now());
}

Task<Status> StoreInUse::wait_until(bool (Session::*usable)() const) {
  for (unsigned halts = 0; stopping_ || !(*session_.*usable)();) {
    if (stopping_) co_return fail(Errc::stopping, "the array is stopping");
    const SessionRef current = session_;
    if (current->starting() && !store_->roster.out_of_space()) {
      co_await wake_.wait();
      continue;
    }
    bool replaced = false;
    if (current->halted() && ++halts <= kHaltsToOutlast) replaced = co_await outlast(current);
    if (!replaced) co_return current->problem();
  }
  co_return Status();
}

}  // namespace nmraid
