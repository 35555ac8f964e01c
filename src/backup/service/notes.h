#pragma once

#include <optional>
#include <set>
#include <string>

#include "array/api/volumes.h"
#include "backup/protocol/schedule.h"

// What backups store with volumes and marks, and so on the members. docs/streams.md lists the keys.
// No I/O.

namespace nmraid::backup {

inline constexpr const char* kReceivingKey = "receiving";
inline constexpr const char* kReceivedKey = "received";
inline constexpr const char* kCopyIdKey = "copy-id";
inline constexpr const char* kSentKey = "sent";
inline constexpr const char* kScheduleSentKey = "schedule.sent";
// With it, `attach` hides the volume's partitions and LVM from the host.
inline constexpr const char* kHideContentsKey = "hide-contents";
// Of marks.
inline constexpr const char* kScheduledKey = "scheduled";
inline constexpr const char* kArrivedKey = "arrived";
inline constexpr const char* kHelperKey = "helper";
inline constexpr const char* kStandsForKey = "stands-for";

// Empty, or 0, if it is not there.
std::string note_text(const Notes& notes, const std::string& key);
uint64_t note_number(const Notes& notes, const std::string& key);

// A receive goes on from what it has stored, so nothing else may change or keep those contents. The
// volume takes no new client or device. Its snapshots do.
inline bool is_being_received(const VolumeInfo& volume) {
  return volume.settings.notes.contains(kReceivingKey);
}

// The uuid by which other arrays know the mark's contents.
Uuid identity_of(const MarkInfo& mark);
// The newest with that identity, or null.
const MarkInfo* find_mark(const VolumeInfo& volume, const Uuid& identity);
const MarkInfo* find_mark(const VolumeInfo& volume, const std::string& name);
// `wanted`, with a number added if the volume has that name already.
std::string free_mark_name(const VolumeInfo& volume, const std::string& wanted);
// Notes are small, so they refer to a mark by the start of its identity.
std::string tag_of(const Uuid& identity);

// While a volume has this note, it takes no clients.
struct Receiving {
  // Until this is set, the contents are still the volume's own, and must not be undone.
  bool writing = false;
  // The receive has made the volume.
  bool made = false;
  Uuid since{}, uuid{};
  // All changes before it are durable.
  uint64_t offset = 0;

  static std::optional<Receiving> of(const VolumeInfo& volume);
  std::string text() const;
};

// The change to a source's notes that keeps `last`, which a target has, and `next`, which is on its
// way there.
Notes keep_for_target(const VolumeInfo& source, uint64_t copy_id, const Uuid& last,
                      const Uuid& next, uint64_t now);

// The tags of the marks that the next sync or receive may start from.
std::set<std::string> anchor_tags(const VolumeInfo& volume);
// Those of them that a target is still receiving.
std::set<std::string> tags_under_way(const VolumeInfo& volume);

Schedule schedule_of(const VolumeInfo& volume);
// When it was set.
uint64_t schedule_time(const VolumeInfo& volume);
Notes schedule_notes(const Schedule& schedule, uint64_t now);

}  // namespace nmraid::backup
