// The upgrade:
//   1. Checkpoint, so that the log is empty when its areas are divided anew.
//   2. Write and flush the new labels on every member that is here, one member at a time. From the
//      first of them on, the first release refuses the array.
//   3. Publish a manifest that says format 2, in a new epoch.
//
// Invariant: the manifest alone decides how the logs are read and written. A start that finds a new
// label beside an old manifest replays the log as format 1, and then goes through these steps.

#include "array/pool/assembly/upgrade.h"

#include <algorithm>

#include "array/pool/members/survey.h"

namespace nmraid {

namespace {

// A drive that no longer shows whose it is gets all its labels anew.
Task<Survey> survey_of(Store& store, MemberRef member) {
  const DriveRef drive = member->drive;
  Result<Survey> survey = co_await survey_drive(store.context.runtime, drive);
  if (survey && survey->label.member == member->uuid) co_return std::move(*survey);
  const auto all = Geometry::label_blocks(drive->device().size(), store.context.label.version);
  Survey unlabelled{drive, store.context.label, {all.begin(), all.end()}};
  unlabelled.label.member = member->uuid;
  co_return unlabelled;
}

}  // namespace

Task<> upgrade_store(Store& store, const CommitLock& lock) {
  require(store.manifest.format() == 1, "an array is upgraded once");
  co_await store.journal.checkpoint(lock);
  if (store.stopped()) co_return;

  store.context.label.version = kNewestFormat;
  const std::vector<MemberRef> members = store.roster.members();
  for (const MemberRef& member : members) {
    if (!member->drive) continue;
    Survey survey = co_await survey_of(store, member);
    static_cast<void>(co_await store.admission.mend_labels(std::move(survey)));
  }
  if (store.stopped()) co_return;

  const edit::EnterFormat2 upgrade{
      LogDivision::choose(store.context.geometry(), store.space.shapes())};
  co_await store.keeper.apply(upgrade, lock);
  store.wake.notify();
}

}  // namespace nmraid
