#include "backup/service/anchors.h"

#include "backup/service/notes.h"
#include "base/log.h"

namespace nmraid::backup {

Task<Status> destroy_keeping_anchors(Volumes& volumes, VolumeName name, bool recursive) {
  const Result<VolumeInfo> volume = volumes.find(name.volume);
  const MarkInfo* mark = volume ? find_mark(*volume, name.mark) : nullptr;
  if (mark == nullptr || mark->bookmark ||
      !anchor_tags(*volume).contains(tag_of(identity_of(*mark)))) {
    co_return co_await volumes.destroy(name, recursive);
  }
  if (const auto receiving = Receiving::of(*volume);
      receiving && receiving->since == identity_of(*mark)) {
    co_return fail(Errc::busy,
                   "an unfinished receive starts from {}; let it finish, or undo it with 'nmraid "
                   "receive --abort'",
                   name.text());
  }
  const MarkChange change{.notes = {{kHelperKey, "1"}}, .drop_data = true};
  const Status dropped = co_await volumes.set_mark(name, change);
  if (!dropped) co_return dropped;
  const VolumeName aside{name.volume, free_mark_name(*volume, kHelperPrefix + tag_of(mark->uuid))};
  co_return co_await volumes.rename(name, aside);
}

Task<> drop_helpers(Volumes& volumes, std::string volume, Uuid newest, bool snapshots_too) {
  // Each round looks afresh, since another sync may have made an anchor meanwhile.
  for (;;) {
    const Result<VolumeInfo> now = volumes.find(volume);
    const MarkInfo* limit = now ? find_mark(*now, newest) : nullptr;
    if (limit == nullptr) co_return;
    const std::set<std::string> anchors = anchor_tags(*now);
    const MarkInfo* spare = now->marks.data();
    // A rename says that somebody wants to keep it.
    while (spare != limit &&
           (!spare->notes.contains(kHelperKey) || !spare->name.starts_with(kHelperPrefix) ||
            spare->held || spare->open || !(spare->bookmark || snapshots_too) ||
            anchors.contains(tag_of(identity_of(*spare))))) {
      ++spare;
    }
    if (spare == limit) co_return;
    const VolumeName name{volume, spare->name};
    const Status gone = co_await volumes.destroy(name, false);
    if (gone) continue;
    log_warning("{} is no longer needed, but stays: {}", name.text(), gone.error().message);
    co_return;
  }
}

}  // namespace nmraid::backup
