#pragma once

#include <cstdint>
#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "array/api/traffic.h"
#include "base/disk_identity.h"
#include "base/result.h"
#include "base/size.h"
#include "format/member_health.h"
#include "format/scrub_record.h"
#include "nmraid/shape.h"

// What an array reports about itself. Sizes and offsets are bytes.

namespace nmraid {

using MemberId = uint16_t;

enum class ArrayState : uint8_t { healthy, degraded, failed };
enum class MemberState : uint8_t { active, stale, rebuilding, spare, failed, missing, log };
enum class JobKind : uint8_t { rebuild, scrub, reshape };

struct ErrorCounts {
  uint64_t read = 0;
  uint64_t write = 0;
  uint64_t checksum = 0;
};

struct MemberStatus {
  MemberId id = 0;
  std::string path;
  uint64_t size = 0;
  MemberState state = MemberState::missing;
  ErrorCounts errors;
  // Since the member was last opened.
  Traffic reads, writes, flushes;
  // Reads go around it.
  bool slow = false;
  // Its errors keep growing.
  bool failing = false;
  // It is being drained or replaced.
  bool leaving = false;

  // Unlike the id and the path, this never passes to another disk.
  std::string uuid{};
  // While it is away, the disk that it was last seen on.
  DiskIdentity disk{};
  // Read and checksum errors that still count toward `failing`.
  uint64_t recent_errors = 0;
  MemberDamage damage = MemberDamage::none;
  // It has missed writes.
  bool behind = false;

  // Why it is away, if that is known.
  std::string reason{};
  // Only the admin takes it back.
  bool kept_out = false;
  // It is away, and another member has its place.
  bool succeeded = false;

  // It holds no stripes: it is a spare or a log member, or was one when it went away.
  bool reserve = false;
  bool for_log = false;
  // The members that a spare is large enough for, and the others.
  std::vector<MemberId> stands_in_for{};
  std::vector<MemberId> too_small_for{};

  // The part of it that has been handed out for stripes.
  uint64_t used = 0;
  // The storage under it has no room for a write.
  bool full = false;
  // It has been too slow over a discard, and gets no more.
  bool slow_discards = false;
  // It is away for being slow, and no spare steps in yet.
  bool keeps_place = false;
};

struct JobStatus {
  JobKind kind = JobKind::rebuild;
  uint64_t done = 0;
  uint64_t total = 0;
  uint64_t bytes_per_second = 0;
  uint64_t eta_seconds = 0;
  bool paused = false;
};

// The places in the array whose members are all away.
struct Vacancies {
  enum class Room : uint8_t { nothing, written_data, volume };

  unsigned count = 0;
  // A disk of this size fits any of them.
  uint64_t needed_size = 0;
  // What a rebuild without a new disk could protect.
  Room others_hold = Room::nothing;
};

// Data that a reshape has not reached.
struct OldShape {
  Shape shape;
  uint64_t bytes = 0;
  // A reshape back to it would be accepted.
  bool can_go_back = false;
};

// A disk that the array has let go while it was connected.
struct ReleasedDisk {
  std::string uuid;
  std::string path;
};

// Writes that stay in the write cache, because sending them home would destroy lost blocks that an
// absent member could bring back.
struct HeldWrites {
  // The stripe that they lie in.
  ByteRange range;
  std::vector<MemberId> members;
  // Empty for one that is destroyed.
  std::string volume = "main";
};

struct VolumeStatus {
  uint64_t size = 0;
  uint64_t used = 0;
  // The size that it takes when the move has made room; 0 for none.
  uint64_t growing_to = 0;
  std::vector<ByteRange> lost{};
  VolumeTraffic traffic{};
};

struct ArrayStatus {
  std::string name;
  std::string uuid;
  ArrayState state = ArrayState::healthy;
  VolumeStatus volume{};
  // What `resize max` gives.
  uint64_t max_size = 0;
  uint64_t stripe_size = 0;
  // The shape of new stripes.
  Shape shape;
  unsigned can_lose = 0;
  // Why writes fail at present; empty when they work.
  std::string write_problem;
  bool read_only = false;
  std::vector<MemberStatus> members;
  std::optional<JobStatus> job;
  // The limit on jobs, per second; 0 for none.
  uint64_t job_rate = 0;
  ScrubRecord last_scrub;

  // Writes have stopped, until enough members are back.
  bool halted = false;
  bool read_only_by_choice = false;
  // More members are away than the array can lose.
  bool members_lacking = false;
  // It has halted because too many are away or behind.
  bool halted_for_members = false;
  // Those that have come back have all the data, and are too few to go on without --force.
  bool lacks_only_majority = false;
  bool at_member_limit = false;
  Vacancies vacancies{};
  // Places that hold data, and whose members are away, behind or damaged.
  unsigned unprotected_places = 0;
  // Members that are away, have a successor, and are left out of `members`.
  std::vector<MemberStatus> replaced{};
  // The last few.
  std::vector<ReleasedDisk> released{};

  // Unlike `job`, these also tell of jobs that wait for their turn.
  bool moving = false;
  bool scrubbing = false;
  std::vector<OldShape> old_shapes{};
  // A member is behind, and its rebuild was cancelled or has failed.
  bool rebuild_stopped = false;
  std::optional<Error> move_failed{};
  // Of a job since the last command that started one; empty when there is none.
  std::string job_failure{};

  uint64_t cache_size = 0;
  uint64_t cache_used = 0;
  uint32_t format = 0;
  // Bytes of data, tables and map that are not in their final place yet.
  uint64_t pending = 0;
  // The part of that which lies in the backlog.
  uint64_t backlog = 0;
  // How many members can go without the loss of a flushed write.
  unsigned log_parity = 0;
  // Flushed writes may be missing, because part of the intent log or the backlog cannot be read.
  bool intent_log_incomplete = false;
  std::vector<HeldWrites> held_writes{};
};

enum class EventKind : uint8_t {
  member_added,
  member_failed,
  member_missing,
  member_returned,
  member_failing,
  member_removed,
  array_failed,
  array_resumed,
  no_space,
  space_available,
  data_lost,
  resized,
  job_started,
  job_finished,
  job_cancelled,
  job_failed,
  writes_refused,
  // The daemon's own.
  start_failed,
  daemon_crashed,
  damage_found,
  spare_used,
  room_low,
  room_regained,
  snapshot_late,
  sync_late,
  // Only in the history.
  command,
  command_failed,
};

struct Event {
  EventKind kind;
  std::string message;
  std::optional<MemberId> member;
  DiskIdentity disk{};
  // What `damage_found` has counted.
  std::optional<ScrubRecord> scrub{};
  // The volume that it is about, if any.
  std::string volume{};
};

using EventSink = std::function<void(const Event&)>;

}  // namespace nmraid
