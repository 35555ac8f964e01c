#pragma once

#include <functional>
#include <vector>

#include "array/pool/members/context.h"
#include "array/pool/members/io_batch.h"
#include "array/pool/members/member.h"

namespace nmraid {

// What a seat can be relied on for.
enum class SeatHealth : uint8_t {
  complete,  // A member with a drive missed nothing.
  damaged,   // It missed nothing, but holds bad blocks that are not repaired.
  doubtful,  // It may have missed writes.
  behind,    // Its members missed writes.
  absent,    // None has a drive.
};

// The members, and the way to write to them. What goes around it is meant for a drive that gets no
// commits: labels, a new spare's blanked manifests, and a returning member's own redo log.
//
// A write that fails drops its member, so callers need not look at errors. They ask afterwards
// whether the roster is sealed, and record any change of members before they rely on the write.
class Roster {
 public:
  struct Listener {
    std::function<void()> on_drop;
    std::function<void()> on_space;
    // Writes may have been lost through no member's fault.
    std::function<void(const std::string& reason)> on_doubt;
    // A member should be replaced.
    std::function<void()> on_failing = [] {};
    // For a member that is silent.
    std::function<Reliance(const Member&)> reliance = [](const Member&) { return Reliance(); };
  };

  Roster(const Context& context, Listener listener)
      : context_(context), listener_(std::move(listener)) {}

  const std::vector<MemberRef>& members() const { return members_; }
  const std::vector<MemberRef>& members_of(SeatId seat) const { return seats_.at(seat); }
  MemberRef find(MemberId id) const;
  MemberRef find(const Uuid& uuid) const;
  MemberId unused_id() const;

  void insert(const MemberRef& member);
  void erase(const MemberRef& member);
  void move_to_seat(const MemberRef& member, SeatId seat);
  // Takes over watching the drive.
  void attach(const MemberRef& member, DriveRef drive);
  void set_disk(Member& member, const DiskIdentity& disk);
  // Counts the calls of attach().
  uint64_t arrivals() const { return arrivals_; }
  // Closes its drive, and notes that it misses every write since the last checkpoint.
  void drop(Member& member, Presence presence, const std::string& reason);
  void set_checkpoint(uint64_t commit) { checkpoint_ = commit; }
  // Counts the calls of drop().
  uint64_t departures() const { return departures_; }
  // Remembers that a member which has left was connected, and that its disk is blank now.
  void note_released(const Member& member);
  const std::vector<ReleasedDisk>& released() const { return released_; }

  // As it is, or as it would be `without` one of its members.
  SeatHealth health(SeatId seat, const Member* without = nullptr) const;
  bool online(SeatId seat) const;
  bool out_of_space() const;
  bool stuck_without_room(std::optional<Urgency> urgency = {}) const;
  // Whether all that are here keep their blocks in memory, and so never seek.
  bool in_memory() const;
  bool on_hard_disks() const;
  // Whether reads should go around it.
  bool slow(const Member& member) const;
  bool any_stuck() const;
  // How many others have been silent for about as long, as disks are that sleep together.
  int silent_beside(const Member& member) const;
  // A member that has this stripe up to date and is quick, or null.
  MemberRef best_source(SeatId seat, uint64_t stripe, const MapEntry& entry) const;
  // Whether it has had many errors of late.
  bool failing(const Member& member) const;
  // `left` is what the member is known to hold from now on, if the error stays unrepaired.
  void count_error(Member& member, uint64_t MemberRecord::* counter,
                   MemberDamage left = MemberDamage::none);

  // Rises whenever a member comes, goes or is given up.
  uint64_t changes() const { return arrivals_ + departures_ + changes_; }
  // Whatever only this absent member holds may be overwritten from now on.
  void give_up(Member& member);

  // Whether the members or their regions differ from those in the last manifest.
  bool needs_epoch() const { return needs_epoch_; }
  void request_epoch() { needs_epoch_ = true; }
  bool take_epoch_request() { return std::exchange(needs_epoch_, false); }

  // From now on, nothing is written.
  void seal();
  bool sealed() const { return sealed_; }

  // These reach online members only.
  void write(IoBatch& batch, const Member& member, uint64_t block, Buffers buffers) const;
  void write_seat(IoBatch& batch, SeatId seat, uint64_t block, Buffers buffers) const;
  void write_all(IoBatch& batch, uint64_t block, const Buffers& buffers) const;
  Task<> flush_all() const;

  // No start, after any crash, can need these bytes of the seat again.
  void note_unused(SeatId seat, ByteRange range) const;
  void note_reused(SeatId seat, ByteRange range) const;
  // Whether a discard may yet hit any of them.
  bool discarding(SeatId seat, ByteRange range) const;
  bool any_discarding() const;
  bool has_unused_room() const;

 private:
  Drive::Listener listener_for(const MemberRef& member);
  void drive_failed(Member& member, const Error& error);

  const Context& context_;
  Listener listener_;
  std::shared_ptr<Roster*> self_ = std::make_shared<Roster*>(this);
  // In order of id.
  std::vector<MemberRef> members_;
  std::vector<std::vector<MemberRef>> seats_{Manifest::kMaxMembers};
  uint64_t checkpoint_ = 0;
  bool needs_epoch_ = false;
  uint64_t arrivals_ = 0;
  uint64_t departures_ = 0;
  uint64_t changes_ = 0;
  std::vector<ReleasedDisk> released_;
  bool sealed_ = false;
};

}  // namespace nmraid
