#include "array/pool/members/run_recorder.h"

#include "array/pool/members/election.h"

namespace nmraid {

Task<bool> RunRecorder::recall(RunRecord last, uint64_t epoch) {
  last_ = std::move(last);
  relied_on_ = !has_quorum(roster_.members()) && vouched_for(roster_.members(), epoch, last_);
  if (relied_on_ && context_.remember) {
    Task<Status> writing = context_.remember(last_);
    const Status written = co_await writing;
    relied_on_ = static_cast<bool>(written);
  }
  co_return relied_on_;
}

RunRecord RunRecorder::run_of(const Manifest& manifest, uint64_t from) const {
  RunRecord run{.epoch = manifest.epoch};
  bool local = true;
  for (const MemberRef& member : roster_.members()) {
    if (!member->online()) continue;
    run.member_uuids.push_back(to_string(member->uuid));
    local = local && !member->drive->device().remote();
  }
  if (local && run.member_uuids.size() / 2 <= manifest.shape.tolerance()) run.vouches_from = from;
  return run;
}

bool RunRecorder::in_the_way(const Manifest& manifest) const {
  if (!last_.vouches_from || !context_.remember || roster_.sealed()) return false;
  return last_.epoch != manifest.epoch || last_.member_uuids != run_of(manifest, 0).member_uuids;
}

Task<> RunRecorder::record(const Manifest& manifest, uint64_t from) {
  RunRecord run = run_of(manifest, from);
  if (run == last_ || !context_.remember || roster_.sealed()) co_return;
  last_ = std::move(run);
  Task<Status> writing = context_.remember(last_);
  const Status written = co_await writing;
  // The half with the quorum could start alone, and not know that it is out of date.
  if (std::exchange(relied_on_, false) && !written)
    condition_.halt("half of the members are missing, and " + written.error().message);
}

}  // namespace nmraid
