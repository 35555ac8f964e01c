#pragma once

#include <optional>

#include "array/api/engine.h"
#include "array/pool/api/reservations.h"
#include "array/pool/jobs/admission.h"
#include "array/pool/jobs/handover.h"
#include "array/pool/jobs/metadata_check.h"
#include "array/pool/jobs/seat_sizes.h"
#include "array/pool/jobs/seating.h"
#include "array/pool/journal/journal.h"
#include "array/pool/journal/known_damage.h"
#include "array/pool/journal/manifest_keeper.h"
#include "array/pool/journal/margins.h"
#include "array/pool/members/condition.h"
#include "array/pool/members/context.h"
#include "array/pool/members/roster.h"
#include "array/pool/placement/space.h"

namespace nmraid {

// Names the member that a command is to take out, from before it has its turn. If a write to the
// member is stuck for lack of room, the store drops it.
class Dismissal {
 public:
  explicit Dismissal(const Result<MemberRef>& member);
  Dismissal(const Dismissal&) = delete;
  Dismissal& operator=(const Dismissal&) = delete;
  ~Dismissal();

  // Null if it was absent at first.
  const MemberRef& member() const { return member_; }
  // The member, if it was here at first and no longer is.
  MemberRef dropped() const { return member_ && !member_->drive ? member_ : nullptr; }

 private:
  MemberRef member_;
};

// Refuses a drive that is not the member which the admin has named. `found` is null for a stranger.
Status check_expected(const Drive& drive, const MemberRef& found, const AddOptions& options);

// The admin's changes to the members. The store is writable, and no job takes a step meanwhile.
class MemberCommands {
 public:
  struct Parts {
    const Context& context;
    Roster& roster;
    const Condition& condition;
    const Reservations& reservations;
    const KnownDamage& damage;
    ManifestKeeper& keeper;
    const Manifest& manifest;
    const Space& space;
    Journal& journal;
    const Margins& margins;
    const MetadataCheck& metadata;
    const Admission& admission;
    const Handover& handover;
    const Seating& seating;
    const SeatSizer& seat_sizer;
  };

  explicit MemberCommands(Parts parts) : parts_(parts) {}

  Result<MemberRef> member_for(const MemberKey& key) const;
  // These leave it to the caller to close a drive that the array has not taken.
  Task<Result<AddReport>> add_member(DriveRef drive, AddOptions options) const;
  Task<Status> replace_member(MemberKey key, DriveRef drive, bool force) const;

  Task<Status> fail_member(MemberKey key, bool give_up) const;
  Task<Status> remove_member(MemberKey key, bool give_up) const;
  Task<Status> clear_member_errors(std::optional<MemberKey> key) const;
  // Returns whether any seat has gained regions.
  Task<bool> use_grown_members() const;
  // Finds a way to make up for every lost member, or says what is needed.
  Task<Status> restore_redundancy() const;

 private:
  // What a drive that the admin offers turns out to be.
  struct Identity {
    // The member that it is, or was.
    MemberRef member;
    // Set when it can catch up. Otherwise it is to be overwritten.
    std::optional<Survey> survey;
  };

  uint64_t regions_left() const;
  Task<Result<Identity>> identify(DriveRef drive, bool force) const;
  Task<Result<MemberRef>> label_new_member(DriveRef drive, SeatId seat = kNoSeat) const;
  Task<Result<MemberId>> add_successor(DriveRef drive, SeatId seat, Successor how) const;
  Task<Result<MemberId>> add_seatless(DriveRef drive, bool for_log) const;
  Task<Result<MemberId>> add_room(DriveRef drive) const;
  SeatId choose_seat(std::vector<SeatId> seats, const Drive& drive, const MemberRef& former) const;
  Error price_of_giving_up(const Member& member) const;
  Error lacks_room(uint64_t capacity) const;

  Parts parts_;
};

}  // namespace nmraid
