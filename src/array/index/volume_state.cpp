#include "array/index/volume_state.h"

#include <algorithm>

namespace nmraid {

bool VolumeState::shows(Era era) const {
  if (destroyed() || era == kPresent) return !destroyed();
  const auto mark = marks.find(era);
  return mark != marks.end() && !mark->second.name.empty() && !mark->second.bookmark;
}

bool VolumeState::has_clones() const {
  size_t readers = 0;
  for (const auto& [era, count] : sources) readers += count;
  for (const BaseRecord& base : record.bases) readers -= is_rollback(base) ? 1 : 0;
  return readers > 0;
}

bool VolumeState::shares_kept_blocks() const {
  return has_clones() || std::ranges::any_of(snapshots, [this](Era era) { return shows(era); });
}

bool VolumeState::may_lack_room() const {
  const bool is_clone = !record.bases.empty() && !is_rollback(record.bases.front());
  return record.thin || is_clone || coming_snapshot != kPresent || shares_kept_blocks();
}

bool VolumeState::is_overtaken(const BaseRecord& base) const {
  const auto next = std::ranges::upper_bound(record.bases, base.era, {}, &BaseRecord::era);
  return is_rollback(base) && next != record.bases.end() &&
         next->era < first_after(live_marks, base.era);
}

const BaseRecord* VolumeState::base_before(Era era) const {
  const BaseRecord* found = nullptr;
  for (const BaseRecord& base : record.bases) {
    if (base.era < era) found = &base;
  }
  return found;
}

const MarkRecord* VolumeState::find_mark(const std::string& name) const {
  const auto found = mark_names.find(name);
  return found == mark_names.end() ? nullptr : &marks.at(found->second);
}

Era VolumeState::next_boundary(Era era) const {
  const auto mark = marks.upper_bound(era);
  Era next = mark == marks.end() ? kPresent : mark->first;
  for (const BaseRecord& base : record.bases) {
    if (base.era > era) next = std::min(next, base.era);
  }
  return next;
}

void VolumeState::classify(Era era) {
  for (std::set<Era>* eras : {&snapshots, &live_marks, &to_clear}) eras->erase(era);
  const auto found = marks.find(era);
  if (found == marks.end()) return;
  const MarkRecord& mark = found->second;
  const bool named = !mark.name.empty() && !destroyed();
  const bool read = mark.keeps && ((named && !mark.bookmark) || sources.contains(era));
  if (read) snapshots.insert(era);
  if (read || named) live_marks.insert(era);
  if (!read && (mark.keeps || !named)) to_clear.insert(era);
}

}  // namespace nmraid
