#pragma once

#include <functional>
#include <string>

#include "array/pool/members/roster.h"

namespace nmraid {

// Whether a store may write, and why not.
//
//   loading -> starting -> writable
//                 '-> read-only
//
// Any phase but read-only can end in a halt. Read-only and halted are final, and seal the roster.
class Condition {
 public:
  Condition(Runtime& runtime, Roster& roster, std::function<void()> on_halt)
      : runtime_(runtime), roster_(roster), on_halt_(std::move(on_halt)) {}

  void finish_loading();
  void make_read_only(std::string why);
  void make_writable();
  // Does nothing to a store that has stopped already.
  void halt(std::string why);
  // Gives a stopped store a reason that is of more use to the admin.
  void explain(std::string why);
  // The array is stopping, so long walks end early. Writes go on.
  void begin_closing() { closing_ = true; }
  bool closing() const { return closing_; }

  bool loading() const { return phase_ == Phase::loading; }
  bool starting() const { return phase_ == Phase::starting; }
  bool writable() const { return phase_ == Phase::writable; }
  bool read_only() const { return phase_ == Phase::read_only; }
  bool halted() const { return phase_ == Phase::halted; }
  // It will never write again.
  bool stopped() const { return read_only() || halted(); }

  // Why it has stopped, if it has.
  Status outcome() const;
  Error error() const { return outcome().error(); }
  const std::string& reason() const { return reason_; }
  Duration halted_at() const { return halted_at_; }

 private:
  enum class Phase : uint8_t { loading, starting, writable, read_only, halted };

  Runtime& runtime_;
  Roster& roster_;
  std::function<void()> on_halt_;
  Phase phase_ = Phase::loading;
  std::string reason_;
  Duration halted_at_{};
  bool closing_ = false;
};

}  // namespace nmraid
