#include "backup/service/notes.h"

#include <algorithm>

#include "base/text.h"

namespace nmraid::backup {
namespace {

constexpr std::string_view kTargetPrefix = "target.";
constexpr size_t kMaxTargets = 8;
constexpr size_t kTagBytes = 8;

// A note's value, as words that are separated by spaces.
class NoteWords {
 public:
  explicit NoteWords(const std::string& value) : words_(split(value, ' ')) {}

  std::string text(size_t index) const { return index < words_.size() ? words_[index] : ""; }
  uint64_t number(size_t index) const { return parse_number<uint64_t>(text(index)).value_or(0); }

  Uuid uuid(size_t index) const {
    std::string digits = text(index);
    std::erase(digits, '-');
    Uuid uuid{};
    for (size_t i = 0; i < uuid.size() && 2 * i < digits.size(); ++i) {
      uuid.at(i) = parse_number<uint8_t>(digits.substr(2 * i, 2), 16).value_or(0);
    }
    return uuid;
  }

 private:
  std::vector<std::string> words_;
};

struct TargetNote {
  std::string key, last, next;
  uint64_t time = 0;
};

std::vector<TargetNote> target_notes(const VolumeInfo& volume) {
  std::vector<TargetNote> targets;
  for (const auto& [key, value] : volume.settings.notes) {
    if (!key.starts_with(kTargetPrefix)) continue;
    const NoteWords words(value);
    targets.push_back({key, words.text(0), words.text(1), words.number(2)});
  }
  return targets;
}

}  // namespace

std::string note_text(const Notes& notes, const std::string& key) {
  const auto found = notes.find(key);
  return found != notes.end() ? found->second : "";
}

uint64_t note_number(const Notes& notes, const std::string& key) {
  return parse_number<uint64_t>(note_text(notes, key)).value_or(0);
}

Uuid identity_of(const MarkInfo& mark) {
  const std::string other = note_text(mark.notes, kStandsForKey);
  return other.empty() ? mark.uuid : NoteWords(other).uuid(0);
}

const MarkInfo* find_mark(const VolumeInfo& volume, const Uuid& identity) {
  const auto found =
      std::find_if(volume.marks.rbegin(), volume.marks.rend(),
                   [&](const MarkInfo& mark) { return identity_of(mark) == identity; });
  return found != volume.marks.rend() ? &*found : nullptr;
}

const MarkInfo* find_mark(const VolumeInfo& volume, const std::string& name) {
  const auto found = std::ranges::find(volume.marks, name, &MarkInfo::name);
  return found != volume.marks.end() ? &*found : nullptr;
}

std::string free_mark_name(const VolumeInfo& volume, const std::string& wanted) {
  constexpr size_t kLongestStem = 40;
  std::set<std::string_view> taken;
  for (const MarkInfo& mark : volume.marks) taken.insert(mark.name);
  std::string name = wanted;
  for (unsigned number = 2; taken.contains(name); ++number) {
    name = fmt::format("{}.{}", wanted.substr(0, kLongestStem), number);
  }
  return name;
}

std::string tag_of(const Uuid& identity) {
  std::string tag;
  for (size_t i = 0; i < kTagBytes; ++i) tag += fmt::format("{:02x}", identity.at(i));
  return tag;
}

std::optional<Receiving> Receiving::of(const VolumeInfo& volume) {
  const std::string value = note_text(volume.settings.notes, kReceivingKey);
  if (value.empty()) return {};
  const NoteWords words(value);
  return Receiving{words.number(0) != 0, words.number(1) != 0, words.uuid(2), words.uuid(3),
                   words.number(4)};
}

std::string Receiving::text() const {
  return fmt::format("{:d} {:d} {} {} {}", writing, made, to_string(since), to_string(uuid),
                     offset);
}

Notes keep_for_target(const VolumeInfo& source, uint64_t copy_id, const Uuid& last,
                      const Uuid& next, uint64_t now) {
  const std::string key = fmt::format("{}{:016x}", kTargetPrefix, copy_id);
  Notes change = {{key, fmt::format("{} {} {}", tag_of(last), tag_of(next), now)}};
  const std::vector<TargetNote> targets = target_notes(source);
  if (targets.size() >= kMaxTargets && !source.settings.notes.contains(key)) {
    change[std::ranges::min(targets, {}, &TargetNote::time).key] = "";
  }
  return change;
}

std::set<std::string> anchor_tags(const VolumeInfo& volume) {
  const Notes& notes = volume.settings.notes;
  std::set<std::string> tags = {note_text(notes, kReceivedKey), note_text(notes, kScheduleSentKey)};
  for (const TargetNote& target : target_notes(volume)) tags.insert({target.last, target.next});
  if (const auto receiving = Receiving::of(volume)) tags.insert(tag_of(receiving->since));
  return tags;
}

std::set<std::string> tags_under_way(const VolumeInfo& volume) {
  std::set<std::string> tags;
  for (const TargetNote& target : target_notes(volume)) {
    if (target.next != target.last) tags.insert(target.next);
  }
  return tags;
}

Schedule schedule_of(const VolumeInfo& volume) {
  const Notes& notes = volume.settings.notes;
  const NoteWords words(note_text(notes, "schedule"));
  Schedule schedule{.prune_only = words.number(4) != 0,
                    .target = note_text(notes, "schedule.sync"),
                    .ssh = note_text(notes, "schedule.ssh"),
                    .rate = words.number(5),
                    .before = note_text(notes, "schedule.before"),
                    .after = note_text(notes, "schedule.after")};
  for (size_t i = 0; i < schedule.keep.size(); ++i) {
    schedule.keep.at(i) = static_cast<uint32_t>(words.number(i));
  }
  return schedule;
}

uint64_t schedule_time(const VolumeInfo& volume) {
  return NoteWords(note_text(volume.settings.notes, "schedule")).number(6);
}

Notes schedule_notes(const Schedule& schedule, uint64_t now) {
  std::string numbers;
  for (const uint32_t count : schedule.keep) numbers += fmt::format("{} ", count);
  numbers += fmt::format("{:d} {} {}", schedule.prune_only, schedule.rate, now);
  return {{"schedule", schedule.exists() ? numbers : ""},
          {"schedule.sync", schedule.target},
          {"schedule.ssh", schedule.ssh},
          {"schedule.before", schedule.before},
          {"schedule.after", schedule.after}};
}

}  // namespace nmraid::backup
