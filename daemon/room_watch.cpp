#include "daemon/room_watch.h"

#include <algorithm>

namespace nmraid {
namespace {

constexpr Duration kRoomInterval = std::chrono::seconds(2);

}  // namespace

void RoomWatch::look() {
  if (stopped_) return;
  seen_ = engine_->volumes().space();
  const std::vector<VolumeInfo> volumes = engine_->volumes().list(false);
  needed_ = std::ranges::any_of(volumes, may_run_out_of_room);
  for (const Event& event : warnings_.since_last_look(array_name_, volumes)) on_event_(event);
  if (needed_ && watcher_.running() == 0) watcher_.start(watch());
}

Task<> RoomWatch::watch() {
  while (needed_) {
    co_await sleep_for(*runtime_, kRoomInterval);
    if (stopped_) break;
    // This costs less than a list of thousands of volumes.
    const SpaceInfo space = engine_->volumes().space();
    if (space.used != seen_.used || space.free != seen_.free) look();
  }
}

}  // namespace nmraid
