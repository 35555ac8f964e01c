#include "backup/service/scheduler.h"

#include <algorithm>

#include "backup/service/anchors.h"
#include "backup/service/notes.h"
#include "backup/service/walk.h"
#include "base/log.h"

namespace nmraid::backup {
namespace {

constexpr Duration kWatchEvery = std::chrono::seconds(2);
// After downtime, the timer gets this long to catch up before anything is late.
constexpr Duration kCatchUp = std::chrono::minutes(15);
// The other notes of a volume need the rest.
constexpr size_t kMaxScheduleText = 512;

bool is_scheduled(const MarkInfo& mark) {
  return !mark.bookmark && mark.notes.contains(kScheduledKey);
}

// A sender chooses a snapshot's own time, so that must not decide what goes.
uint64_t local_time_of(const MarkInfo& mark) {
  const uint64_t arrived = note_number(mark.notes, kArrivedKey);
  return arrived != 0 ? arrived : mark.unix_seconds;
}

const MarkInfo* newest_scheduled(const VolumeInfo& volume) {
  const auto found = std::find_if(volume.marks.rbegin(), volume.marks.rend(), is_scheduled);
  return found != volume.marks.rend() ? &*found : nullptr;
}

// The index of the first mark that `target` lacks.
size_t first_unsent(const VolumeInfo& volume, const std::string& target) {
  if (target.empty()) return volume.marks.size();
  if (target != schedule_of(volume).target) return 0;
  const std::string sent = note_text(volume.settings.notes, kScheduleSentKey);
  size_t index = volume.marks.size();
  while (index > 0 && tag_of(identity_of(volume.marks[index - 1])) != sent) --index;
  return index;
}

// The snapshots that a schedule took, and that nothing else keeps. Oldest first.
std::vector<const MarkInfo*> prunable(const VolumeInfo& volume, const Schedule& schedule) {
  std::set<std::string> needed = tags_under_way(volume);
  if (const auto receiving = Receiving::of(volume)) needed.insert(tag_of(receiving->since));
  std::vector<const MarkInfo*> marks;
  for (const MarkInfo& mark :
       std::span(volume.marks).first(first_unsent(volume, schedule.target))) {
    if (is_scheduled(mark) && !mark.held && !mark.open &&
        !needed.contains(tag_of(identity_of(mark)))) {
      marks.push_back(&mark);
    }
  }
  return marks;
}

std::vector<std::string> expired(const VolumeInfo& volume, const Schedule& schedule) {
  std::vector<const MarkInfo*> marks;
  std::vector<uint64_t> times;
  for (const MarkInfo& mark : volume.marks) {
    if (!is_scheduled(mark)) continue;
    marks.push_back(&mark);
    times.push_back(local_time_of(mark));
  }
  const std::vector<bool> kept = kept_by(schedule, times);
  const std::vector<const MarkInfo*> free = prunable(volume, schedule);
  std::vector<std::string> names;
  for (size_t i = 0; i < marks.size(); ++i) {
    if (!kept[i] && std::ranges::binary_search(free, marks[i])) names.push_back(marks[i]->name);
  }
  return names;
}

bool is_crowded(const VolumeInfo& volume) {
  const uint64_t taken = volume.used + volume.kept;
  return volume.kept > 0 && volume.available <= taken / 9;
}

}  // namespace

Scheduler::Scheduler(const Site& site, EventSink on_event)
    : site_(&site),
      on_event_(std::move(on_event)),
      started_(site.loop->now()),
      wake_(*site.loop),
      watcher_(*site.loop) {
  watcher_.start(watch());
}

std::map<std::string, ScheduleState> Scheduler::states() const {
  std::map<std::string, ScheduleState> states;
  for (const VolumeInfo& listed : site_->volumes->list(false)) {
    if (!schedule_of(listed).exists()) continue;
    if (const Result<VolumeInfo> volume = site_->volumes->find(listed.name)) {
      states[listed.name] = state_of(*volume);
    }
  }
  return states;
}

ScheduleState Scheduler::state_of(const VolumeInfo& volume) const {
  ScheduleState state{.schedule = schedule_of(volume)};
  const Schedule& schedule = state.schedule;
  if (const MarkInfo* newest = newest_scheduled(volume))
    state.last_snapshot = local_time_of(*newest);
  if (const auto run = found_unchanged_.find(volume.id); run != found_unchanged_.end()) {
    state.last_snapshot = std::max(state.last_snapshot, run->second);
  }
  uint64_t waiting_since = 0;
  for (const MarkInfo& mark :
       std::span(volume.marks).subspan(first_unsent(volume, schedule.target))) {
    if (!mark.bookmark && state.unsent++ == 0) waiting_since = local_time_of(mark);
  }
  if (volume.settings.notes.contains(kScheduleSentKey)) {
    state.last_sync = note_number(volume.settings.notes, kSentKey);
    if (state.unsent == 0) state.last_sync = std::max(state.last_sync, state.last_snapshot);
  }
  const auto late = [&](uint64_t time) {
    return schedule.exists() && site_->loop->now() - started_ > kCatchUp &&
           is_late(schedule.period(), std::max(time, schedule_time(volume)),
                   site_->loop->unix_seconds());
  };
  state.snapshot_late = !schedule.prune_only && late(state.last_snapshot);
  state.sync_late = state.unsent > 0 && late(waiting_since);
  return state;
}

Task<Status> Scheduler::set(VolumeInfo volume, Schedule schedule) {
  if (!schedule.exists()) schedule = {};
  if ((schedule.target + schedule.ssh + schedule.before + schedule.after).size() >
      kMaxScheduleText) {
    co_return fail(Errc::invalid,
                   "a schedule's target and commands may have {} bytes together; put long "
                   "commands in a script",
                   kMaxScheduleText);
  }
  VolumeChange change{.notes = schedule_notes(schedule, site_->loop->unix_seconds())};
  if (schedule.target != schedule_of(volume).target) change.notes[kScheduleSentKey] = "";
  const Status stored = co_await site_->volumes->set(volume.name, change);
  wake_.notify();
  co_return stored;
}

Task<Result<bool>> Scheduler::wants_snapshot(VolumeInfo volume, bool now) {
  const ScheduleState state = state_of(volume);
  const Period period = state.schedule.period();
  const uint64_t time = site_->loop->unix_seconds();
  if (!state.schedule.exists() || state.schedule.prune_only || Receiving::of(volume) ||
      (!now && period_number(period, time) == period_number(period, state.last_snapshot))) {
    co_return false;
  }
  const MarkInfo* newest = newest_scheduled(volume);
  if (newest == nullptr) co_return true;
  const Result<bool> written = co_await written_since(*site_, volume, *newest);
  if (written && !*written) found_unchanged_[volume.id] = time;
  co_return written;
}

Task<Result<std::vector<std::string>>> Scheduler::prune(VolumeInfo volume, Prune request) {
  std::vector<std::string> gone;
  if (!request.schedule.exists()) co_return gone;
  if (request.dry_run) co_return expired(volume, request.schedule);
  // Each round looks afresh, since a sync may have begun meanwhile.
  for (;;) {
    const Result<VolumeInfo> now = site_->find(volume.id);
    if (!now) co_return now.error();
    const std::vector<std::string> names = expired(*now, request.schedule);
    if (names.empty()) co_return gone;
    const VolumeName oldest{now->name, names.front()};
    const Status destroyed = co_await destroy_keeping_anchors(*site_->volumes, oldest, false);
    if (!destroyed) co_return destroyed.error();
    gone.push_back(oldest.mark);
  }
}

Task<> Scheduler::stop() {
  stopping_ = true;
  wake_.notify();
  co_await watcher_.join();
}

Task<> Scheduler::watch() {
  while (!stopping_) {
    const std::map<std::string, ScheduleState> all = states();
    for (const auto& entry : all) {
      announce_late(entry.first, entry.second);
      if (!stopping_) co_await make_room(entry.first);
    }
    const Duration pause = all.empty() ? Duration::max() : kWatchEvery;
    if (!stopping_) co_await wake_.wait_for(pause);
  }
}

void Scheduler::announce_late(const std::string& volume, const ScheduleState& state) {
  const auto announce = [&](EventKind kind, bool late, std::string_view what) {
    if (!late) announced_.erase({volume, kind});
    if (!late || !announced_.insert({volume, kind}).second) return;
    on_event_({kind, fmt::format("the scheduled {0} of {1} is late; 'nmraid schedule {1} --now' "
                                 "shows why, unless nmraid-schedule.timer is not running",
                                 what, site_->whole(volume))});
  };
  announce(EventKind::snapshot_late, state.snapshot_late, "snapshot");
  announce(EventKind::sync_late, state.sync_late, "sync");
}

// One snapshot at a time, and only once the last has given its room back.
Task<> Scheduler::make_room(std::string volume) {
  const Result<VolumeInfo> now = site_->volumes->find(volume);
  if (!now || !is_crowded(*now) || site_->volumes->space().freeing != 0) co_return;
  const std::vector<const MarkInfo*> marks = prunable(*now, schedule_of(*now));
  const auto own = std::ranges::find_if(
      marks, [](const MarkInfo* mark) { return !mark->notes.contains(kArrivedKey); });
  if (own == marks.end()) co_return;
  const VolumeName oldest{volume, (*own)->name};
  const Status destroyed = co_await destroy_keeping_anchors(*site_->volumes, oldest, false);
  if (destroyed) log_warning("pruned {} early, since 90% of the room is taken", oldest.text());
}

}  // namespace nmraid::backup
