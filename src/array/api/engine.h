#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "array/api/capacity.h"
#include "array/api/options.h"
#include "array/api/status.h"
#include "array/api/volumes.h"
#include "async/device.h"
#include "async/runtime.h"
#include "async/task.h"
#include "async/volume.h"
#include "base/result.h"
#include "format/label.h"

namespace nmraid {

// The member that a command is about. By the time that the command has its turn, the id may be
// another member's, so the uuid decides if there is one.
struct MemberKey {
  MemberKey(MemberId member_id, std::string member_uuid = {})
      : id(member_id), uuid(std::move(member_uuid)) {}

  MemberId id;
  std::string uuid;
};

// Makes the wanted shape from the one that the array has when the command has its turn.
using ShapeChange = std::function<Result<Shape>(const Shape& present)>;

// The jobs that a command waits for.
enum class Awaited : uint8_t {
  all,
  redundancy,  // Rebuilds, also those onto the other members.
  layout,      // Reshapes, removals and growth.
  scrub,
};

struct AddOptions {
  bool spare = false;
  // Takes a member of another array, or of a diverged half of this one, as blank.
  bool force = false;
  // Takes only a member that is away, and that is not kept out. A halted array refuses only one
  // that the admin has failed.
  bool returning_only = false;
  // Takes only the member with this uuid, if it is not empty.
  std::string expected_uuid{};
  // Another program has written to it. If it is a member that returns, all of it is checked.
  bool overwritten = false;
  // It becomes a log member.
  bool log = false;
};

struct AddReport {
  enum class Role : uint8_t { returned, replacement, room, spare, log };
  MemberId id = 0;
  Role role = Role::room;
  // It is no hard disk, and the other members are.
  bool suits_log = false;
};

struct ReshapeReport {
  Shape shape;
  // The volume keeps its size; max_size is what `resize max` gives afterwards.
  uint64_t size = 0;
  uint64_t max_size = 0;
  unsigned can_lose = 0;
  uint64_t bytes_to_move = 0;
};

// One block of a row.
struct RowBlock {
  MemberId member = 0;
  std::string path;
  uint64_t offset = 0;
  bool parity = false;
  std::optional<uint64_t> volume_offset;
  // False for a block that is known to be zeros, and whose place holds nothing.
  bool stored = true;
};

// What lies at an offset of a member.
struct MemberPlace {
  // "data", "parity", "table", "label", "manifest", "log", "map" or "unused".
  std::string role;
  // Nothing for a block that only snapshots read.
  std::optional<uint64_t> volume_offset;
  // Whose data it is; empty for what is nobody's.
  std::string volume{};
};

using ReadLog = std::shared_ptr<std::vector<ByteRange>>;

// A running array with its jobs: all that the daemon and the simulator see of it.
//
// Commands that start a job return once it is recorded on the members; wait_for_jobs() joins it.
// Jobs go on by themselves after a restart. Commands may overlap; they take turns.
class Engine {
 public:
  // Skips, with a warning, candidates that are blank, foreign or copies, and closes them.
  // `opener` gets back members that drop out. It and `runtime` outlive the engine.
  static Task<Result<std::unique_ptr<Engine>>> start(Runtime& runtime, DeviceOpener& opener,
                                                     ArrayOptions options,
                                                     std::vector<Candidate> candidates);

  // Only after stop() or abandon() has ended, and every other call has returned.
  virtual ~Engine() = default;

  // Makes every write durable and closes the members, in bounded time. What cannot go home within a
  // few seconds stays in the intent log. On failure, acknowledged writes may remain in the cache
  // memory, for the next start. Calls under way end soon after.
  virtual Task<Status> stop() = 0;
  // The same for a successor that starts at once: it leaves all that it can in the log.
  virtual Task<Status> hand_over() = 0;
  // Ends as a killed process does: from the call on, nothing is written, in the cache or anywhere.
  virtual Task<> abandon() = 0;
  // While set, nothing waits for a member for longer than `member_timeout`. A stop sets it.
  virtual void hurry(bool hurried) = 0;

  // `main`. Unlike Volumes::open(), this does not keep a rollback away.
  virtual Volume& volume() = 0;
  virtual Volumes& volumes() = 0;
  // Does no I/O.
  virtual ArrayStatus status() const = 0;
  // Costs more than status().
  virtual CapacityReport capacity() const = 0;
  // Whether the last daemon ended uncleanly and its write cache was not there to take over.
  virtual bool writes_may_be_lost() const = 0;

  // Null for a member that is away. The caller keeps to the blocks that the engine never uses, and
  // does not flush.
  virtual std::shared_ptr<Device> device_of(MemberId member) const = 0;
  // The volume adds each read to the log, for as long as somebody holds that.
  virtual ReadLog log_reads() = 0;

  // The caller has checked that a device with no label may be overwritten.
  virtual Task<Result<AddReport>> add(Candidate candidate, AddOptions options) = 0;
  virtual Task<Status> replace(MemberKey old_member, Candidate candidate, bool force) = 0;
  // With `give_up`, writes no longer wait for the lost blocks that the member could bring back.
  virtual Task<Status> fail(MemberKey member, bool give_up) = 0;
  Task<Status> fail(MemberKey member) { return fail(std::move(member), false); }
  // Without `give_up`, it refuses an absent member that could bring lost blocks back.
  virtual Task<Status> remove(MemberKey member, bool give_up) = 0;
  Task<Status> remove(MemberKey member) { return remove(std::move(member), false); }
  // Resets the error counts of one member, or of all.
  virtual Task<Status> clear_errors(std::optional<MemberKey> member) = 0;
  // Reads from the member, so that an idle array finds out if its disk has gone.
  virtual Task<> probe_member(MemberKey member) = 0;
  // The member's device is known to have gone, as when its file was deleted.
  virtual void member_gone(MemberId member, std::string reason) = 0;
  // Uses the room that members have gained, by Device::size(). resize(), reshape() and remove()
  // begin so too.
  virtual Task<Status> use_grown_members() = 0;

  // An array that has this format, or a newer one, stays as it is.
  virtual Task<Status> upgrade(uint32_t format) = 0;
  Task<Status> upgrade() { return upgrade(kNewestFormat); }
  virtual Task<Status> rebuild() = 0;
  // The outcome is ArrayStatus::last_scrub.
  virtual Task<Status> scrub(bool dry_run) = 0;
  virtual Task<Result<ReshapeReport>> reshape(ShapeChange change, bool dry_run) = 0;
  Task<Result<ReshapeReport>> reshape(Shape shape, bool dry_run) {
    return reshape([shape](const Shape&) { return Result<Shape>(shape); }, dry_run);
  }
  // Below the array's parity, `parity` + 1 log members alone answer a flush. Returns `can_lose` as
  // it is then.
  virtual Task<Result<unsigned>> set_log_parity(uint32_t parity, bool dry_run) = 0;
  // No size means the most that fits. When stripes must move first, a job does the rest.
  virtual Task<Status> resize(std::optional<uint64_t> size, bool force, ShrinkCheck check) = 0;
  Task<Status> resize(std::optional<uint64_t> size, bool force) { return resize(size, force, {}); }

  // Does nothing when there is no job. A pause holds a rebuild only if that was the job, and then
  // only until another member drops out.
  virtual Task<Status> pause_jobs(bool paused) = 0;
  // A replacement is undone. Any other rebuild waits for a command, a change of members or a start.
  virtual Task<Status> cancel_job() = 0;
  // Volume bytes a second; 0 for no limit.
  virtual Task<Status> limit_jobs(uint64_t rate) = 0;
  // Returns when no such job is left, with the error of one that failed or was cancelled meanwhile.
  virtual Task<Status> wait_for_jobs(Awaited jobs) = 0;
  Task<Status> wait_for_jobs() { return wait_for_jobs(Awaited::all); }

  // Empty when the offset's stripe was never written.
  virtual Task<Result<std::vector<RowBlock>>> locate(std::string volume, uint64_t offset) = 0;
  Task<Result<std::vector<RowBlock>>> locate(uint64_t offset) {
    return locate(std::string(kMainVolume), offset);
  }
  virtual Task<Result<MemberPlace>> locate_on_member(MemberId member, uint64_t offset) = 0;
};

}  // namespace nmraid
