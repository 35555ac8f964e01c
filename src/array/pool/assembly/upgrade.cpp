// The upgrade:
//   1. Checkpoint, so that the log is empty when its areas are divided anew.
//   2. Write and flush the new labels on every member that is here, one member at a time. From the
//      first of them on, older releases refuse the array.
//   3. For each format on the way, publish a manifest that names it, in a new epoch.
//
// Invariant: the manifest alone decides how the logs are read and written. A start that finds a new
// label beside an old manifest replays the log in the old format, and then goes through these
// steps.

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

Task<> upgrade_store(Store& store, uint32_t format, const CommitLock& lock) {
  require(store.manifest.format() < format, "an array is upgraded once");
  co_await store.journal.checkpoint(lock);
  if (store.stopped()) co_return;

  store.context.label.version = format;
  store.context.label.features |= features_of(format);
  const std::vector<MemberRef> members = store.roster.members();
  for (const MemberRef& member : members) {
    if (!member->drive) continue;
    Survey survey = co_await survey_of(store, member);
    static_cast<void>(co_await store.admission.mend_labels(std::move(survey)));
  }
  if (store.stopped()) co_return;

  if (store.manifest.format() == 1) {
    const edit::EnterFormat2 upgrade{
        LogDivision::choose(store.context.geometry(), store.space.shapes())};
    co_await store.keeper.apply(upgrade, lock);
  }
  if (format == 3 && !store.stopped()) {
    const edit::EnterFormat3 upgrade;
    co_await store.keeper.apply(upgrade, lock);
  }
  store.wake.notify();
}

}  // namespace nmraid
