#include "control/alarms.h"

#include <algorithm>

#include "control/advice.h"
#include "control/names.h"

namespace nmraid {
namespace {

Event damage_event(const ScrubRecord& scrub) {
  return {.kind = EventKind::damage_found,
          .message = fmt::format("a scrub found {} in {}, and repaired {}; the members' error "
                                 "counts show where",
                                 counted(scrub.damaged_blocks, "damaged block"),
                                 format_size(scrub.checked), scrub.repaired_blocks),
          .scrub = scrub};
}

Event spare_event(const MemberStatus& member, const ArrayStatus& array) {
  const auto left = std::ranges::count(array.members, MemberState::spare, &MemberStatus::state);
  return {EventKind::spare_used,
          fmt::format("the spare {} (member {}) has stepped in, which leaves {}", member.path,
                      member.id, left == 0 ? "none" : counted(left, "spare")),
          member.id, member.disk};
}

}  // namespace

std::vector<Event> Alarms::at_start(const ArrayStatus& array, LastRun last_run) {
  remember(array);
  std::vector<Event> events;
  if (last_run.writes_may_be_lost) {
    events.push_back({EventKind::daemon_crashed,
                      "the array was not stopped cleanly, as after a power cut; writes that had "
                      "not been flushed may be lost"});
  } else if (last_run.killed) {
    events.push_back(
        {EventKind::daemon_crashed, "the last daemon crashed or was killed; its log may say why"});
  }
  if (array.read_only && !array.read_only_by_choice) {
    events.push_back(
        {EventKind::writes_refused, "the array has started read-only: " + array.write_problem});
  }
  if (!array.volume.lost.empty()) {
    events.push_back({EventKind::data_lost, fmt::format("{} of the volume cannot be recovered",
                                                        format_size(lost_bytes(array)))});
  }
  return events;
}

std::vector<Event> Alarms::since_last_look(const ArrayStatus& array) {
  std::vector<Event> events;
  if (array.last_scrub != last_scrub_ && array.last_scrub.damaged_blocks > 0) {
    events.push_back(damage_event(array.last_scrub));
  }
  for (const MemberStatus& member : array.members) {
    if (!member.reserve && spare_uuids_.contains(member.uuid)) {
      events.push_back(spare_event(member, array));
    }
  }
  remember(array);
  return events;
}

void Alarms::remember(const ArrayStatus& array) {
  last_scrub_ = array.last_scrub;
  spare_uuids_.clear();
  for (const MemberStatus& member : array.members) {
    if (member.reserve) spare_uuids_.insert(member.uuid);
  }
}

void Alarms::note(const Event& event, uint64_t unix_seconds) {
  if (std::ranges::count(kAlarmKinds, event.kind) == 0) return;
  Alarm& alarm = raised_[event.kind];
  alarm = {unix_seconds, event.message, alarm.count + 1};
}

}  // namespace nmraid
