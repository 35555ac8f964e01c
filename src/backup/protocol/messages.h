#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "backup/protocol/schedule.h"
#include "backup/stream/stream.h"

// What a command and a daemon say to each other about one volume, directly or through `serve-sync`.
// The command asks, and the daemon answers. A Refusal may take the place of any answer, and ends
// the session. A uuid of all zeros means none.

namespace nmraid::backup {

// Both ends of `serve-sync` begin with this.
inline constexpr std::string_view kGreeting = "nmraid sync 1\n";
// A Description may list every mark of an array.
inline constexpr size_t kMaxAnswer = 8 * kMiB;

template <FrameType Type>
struct Plain {
  static constexpr FrameType kType = Type;
};

template <FrameType Type>
void fields(auto& /*wire*/, Plain<Type>& /*message*/) {}

using Ok = Plain<FrameType::ok>;

struct Refusal {
  static constexpr FrameType kType = FrameType::refusal;
  Error error;
};

void fields(auto& wire, Refusal& refusal) {
  wire(refusal.error.code, refusal.error.message);
}

// To `serve-sync`, once. It answers Ok, and from then on the daemon speaks, with new checksums.
struct Open {
  static constexpr FrameType kType = FrameType::open;
  // Whole, such as vault/web.
  std::string volume;
  // What file systems have not yet written to the volume is wanted too.
  bool flush = false;
};

void fields(auto& wire, Open& open) {
  wire(open.volume, open.flush);
}

// Answer: Description.
using Describe = Plain<FrameType::describe>;

struct MarkEntry {
  Uuid uuid{};
  std::string name;
  bool bookmark = false;
};

void fields(auto& wire, MarkEntry& mark) {
  wire(mark.uuid, mark.name, mark.bookmark);
}

struct Description {
  static constexpr FrameType kType = FrameType::description;
  bool exists = false;
  // What a source knows this volume by, as a target. It outlasts a rename.
  uint64_t copy_id = 0;
  // Oldest first.
  std::vector<MarkEntry> marks;
  // An unfinished receive, which has stored all before `offset`.
  bool receiving = false;
  Uuid receiving_uuid{}, receiving_since{};
  uint64_t offset = 0;
};

void fields(auto& wire, Description& volume) {
  wire(volume.exists, volume.copy_id, volume.marks, volume.receiving, volume.receiving_uuid,
       volume.receiving_since, volume.offset);
}

// Takes a snapshot, unless nothing was written after the mark `unless_as`. Answer: Named.
struct Take {
  static constexpr FrameType kType = FrameType::take;
  Uuid unless_as{};
  bool scheduled = false;
};

void fields(auto& wire, Take& take) {
  wire(take.unless_as, take.scheduled);
}

// A snapshot's short name; empty for none.
struct Named {
  static constexpr FrameType kType = FrameType::named;
  std::string name;
};

void fields(auto& wire, Named& named) {
  wire(named.name);
}

// Answer: a Header, the changes, their digests, and an End. With neither, the End has an estimate.
struct Send {
  static constexpr FrameType kType = FrameType::send;
  Uuid uuid{}, since{};
  // Changes before this offset are left out. Their digests are not.
  uint64_t offset = 0;
  bool changes = false, digests = false, compress = false;
  // If not 0, the source keeps both marks for this target.
  uint64_t copy_id = 0;
};

void fields(auto& wire, Send& send) {
  wire(send.uuid, send.since, send.offset, send.changes, send.digests, send.compress, send.copy_id);
}

// Answer: Ok. Then the command sends the rest of the stream, and the answer to its End is Named.
struct Receive {
  static constexpr FrameType kType = FrameType::receive;
  Header header;
  // From `rbd diff`: snapshots match by name.
  bool by_name = false;
  bool force = false;
  // From `sync`: what arrives is kept if the stream breaks off, and goes on at `offset`.
  bool resumable = false;
  uint64_t offset = 0;
};

void fields(auto& wire, Receive& receive) {
  wire(receive.header, receive.by_name, receive.force, receive.resumable, receive.offset);
}

// Undoes an unfinished receive. Answer: Ok.
using Abort = Plain<FrameType::abort>;

template <FrameType Type>
struct AboutMark {
  static constexpr FrameType kType = Type;
  Uuid uuid{};
};

template <FrameType Type>
void fields(auto& wire, AboutMark<Type>& message) {
  wire(message.uuid);
}

// Answer: Ok. Then the command sends digests and an End, and gets Ok if the snapshot fits them.
using Compare = AboutMark<FrameType::compare>;
// Answer: Ok if the volume reads as it did at that mark.
using CheckUnchanged = AboutMark<FrameType::check_unchanged>;

// The target has this mark, and needs no older one. Answer: Ok.
struct Sent {
  static constexpr FrameType kType = FrameType::sent;
  Uuid uuid{};
  uint64_t copy_id = 0;
  // It is the target of the volume's schedule.
  bool scheduled = false;
};

void fields(auto& wire, Sent& sent) {
  wire(sent.uuid, sent.copy_id, sent.scheduled);
}

// Answer: Names, of the array's volumes that have one.
using ListSchedules = Plain<FrameType::list_schedules>;

struct Names {
  static constexpr FrameType kType = FrameType::names;
  std::vector<std::string> names;
};

void fields(auto& wire, Names& list) {
  wire(list.names);
}

// One that keeps nothing removes it. Answer: Ok.
struct SetSchedule {
  static constexpr FrameType kType = FrameType::set_schedule;
  Schedule schedule;
};

void fields(auto& wire, SetSchedule& set) {
  wire(set.schedule);
}

// Answer: ScheduleState.
using ShowSchedule = Plain<FrameType::show_schedule>;

struct ScheduleState {
  static constexpr FrameType kType = FrameType::schedule_state;
  Schedule schedule;
  // When each was last known to be up to date; 0 for never.
  uint64_t last_snapshot = 0, last_sync = 0;
  // Snapshots that the schedule's target lacks.
  uint64_t unsent = 0;
  bool snapshot_late = false, sync_late = false;
};

void fields(auto& wire, ScheduleState& state) {
  wire(state.schedule, state.last_snapshot, state.last_sync, state.unsent, state.snapshot_late,
       state.sync_late);
}

// Whether the schedule wants a snapshot. Answer: Verdict.
struct CheckDue {
  static constexpr FrameType kType = FrameType::check_due;
  // Even if it has run in this period.
  bool now = false;
};

void fields(auto& wire, CheckDue& check) {
  wire(check.now);
}

struct Verdict {
  static constexpr FrameType kType = FrameType::verdict;
  bool yes = false;
};

void fields(auto& wire, Verdict& verdict) {
  wire(verdict.yes);
}

// Answer: Names, of the snapshots that went.
struct Prune {
  static constexpr FrameType kType = FrameType::prune;
  Schedule schedule;
  bool dry_run = false;
};

void fields(auto& wire, Prune& prune) {
  wire(prune.schedule, prune.dry_run);
}

}  // namespace nmraid::backup
