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

// A failure drops the member.
Task<> give_new_labels(Store& store, MemberRef member) {
  const DriveRef drive = member->drive;
  Label label = store.context.label;
  label.member = member->uuid;
  const auto all = Geometry::label_blocks(drive->device().size(), label.version);
  std::vector<uint64_t> places(all.begin(), all.end());
  Result<Survey> survey = co_await survey_drive(store.context.runtime, drive);
  if (survey && survey->label.member == member->uuid) {
    adopt_label(*survey, label);
    places = survey->bad_labels;
  }
  if (places.empty() || store.stopped()) co_return;
  static_cast<void>(co_await write_labels(store.context.runtime, drive, label, places));
}

}  // namespace

Task<> upgrade_store(Store& store, const CommitLock& lock) {
  require(store.manifest.format() == 1, "an array is upgraded once");
  co_await store.journal.checkpoint(lock);
  if (store.stopped()) co_return;

  store.context.label.version = kNewestFormat;
  const std::vector<MemberRef> members = store.roster.members();
  for (const MemberRef& member : members) {
    if (member->drive) co_await give_new_labels(store, member);
  }
  if (store.stopped()) co_return;

  store.keeper.enter_format_2(LogDivision::choose(store.context.geometry(), store.space.shapes()));
  require(store.log_areas().take(*store.space.layout(store.manifest.shape)),
          "a start accepts the manifest of format 2");
  store.roster.request_epoch();
  co_await store.keeper.publish(lock);
  store.wake.notify();
}

}  // namespace nmraid
