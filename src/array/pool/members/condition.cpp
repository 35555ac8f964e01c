#include "array/pool/members/condition.h"

namespace nmraid {

void Condition::finish_loading() {
  require(loading(), "a store is loaded once");
  phase_ = Phase::starting;
}

void Condition::make_read_only(std::string why) {
  require(starting(), "a store becomes read-only before its first write");
  phase_ = Phase::read_only;
  reason_ = std::move(why);
  roster_.seal();
}

void Condition::make_writable() {
  require(starting(), "only a store that is starting becomes writable");
  phase_ = Phase::writable;
}

void Condition::halt(std::string why) {
  if (stopped()) return;
  phase_ = Phase::halted;
  reason_ = std::move(why);
  halted_at_ = runtime_.now();
  roster_.seal();
  on_halt_();
}

Status Condition::outcome() const {
  if (!stopped()) return {};
  return Error{read_only() ? Errc::read_only : Errc::io, reason_};
}

void Condition::explain(std::string why) {
  require(stopped(), "only a stopped store has a reason");
  reason_ = std::move(why);
}

}  // namespace nmraid
