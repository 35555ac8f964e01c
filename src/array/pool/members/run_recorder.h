#pragma once

#include "array/pool/members/condition.h"

namespace nmraid {

// Keeps the host's record of the members that take the writes. Where half of the members can hold
// all the data, and all are local, the record vouches for them: either half may then start alone.
//
// Invariant: a record that vouches for a member is changed before any manifest goes on without that
// member, and so before any write is answered without it.
class RunRecorder {
 public:
  RunRecorder(const Context& context, const Roster& roster, Condition& condition)
      : context_(context), roster_(roster), condition_(condition) {}

  // Takes the record that a load has found. Returns whether it makes up for a lack of quorum, which
  // it does only if the host can still change it.
  Task<bool> recall(RunRecord last, uint64_t epoch);
  // Whether the record must change before `manifest` is written.
  bool in_the_way(const Manifest& manifest) const;
  // `from` is the last epoch that is durable on all its members.
  Task<> record(const Manifest& manifest, uint64_t from);

 private:
  RunRecord run_of(const Manifest& manifest, uint64_t from) const;

  const Context& context_;
  const Roster& roster_;
  Condition& condition_;
  RunRecord last_;
  // The store may write only by the record's word, and the record still names the other half.
  bool relied_on_ = false;
};

}  // namespace nmraid
