#pragma once

#include <vector>

#include "array/pool/api/reservations.h"
#include "array/pool/api/write_pressure.h"
#include "array/pool/jobs/admission.h"
#include "array/pool/journal/journal.h"
#include "array/pool/journal/known_damage.h"
#include "array/pool/journal/manifest_keeper.h"
#include "array/pool/journal/stripe_gate.h"
#include "array/pool/members/condition.h"
#include "array/pool/members/context.h"
#include "array/pool/members/roster.h"
#include "array/pool/placement/stripe_map.h"
#include "array/pool/placement/stripe_versions.h"
#include "array/pool/stripes/stripe_repair.h"

namespace nmraid {

// Who has brought a seat's new member.
enum class Successor : uint8_t {
  spare,        // The array itself.
  added,        // The admin, for a seat whose members are away.
  replacement,  // The admin, with `replace`.
};

// It has lost the contest, so the rebuild spends no time on it.
bool gives_way(const Roster& roster, const Member& member);

// How a seat passes from one member to another, and how that is called off.
class Handover {
 public:
  struct Parts {
    const Context& context;
    Roster& roster;
    const Condition& condition;
    const Reservations& reservations;
    const KnownDamage& damage;
    ManifestKeeper& keeper;
    const Manifest& manifest;
    StripeMap& map;
    StripeVersions& versions;
    const WritePressure& pressure;
    StripeGate& gate;
    Journal& journal;
    const StripeRepair& repair;
    const Admission& admission;
  };

  explicit Handover(Parts parts) : parts_(parts) {}

  // Makes `member`, which holds nothing, the successor of those in `seat`.
  Task<Status> seat_member(MemberRef member, DriveRef drive, SeatId seat, Successor how) const;

  // Where a seat has no heir, because that has left, or has several, the fittest member becomes it.
  void choose_heirs() const;

  // It is online, and no spare needs to relieve it.
  bool is_sound(const Member& member) const;

  // Whether a member has come back while a spare is taking its seat, and the two are yet to be
  // weighed.
  bool is_contested(SeatId seat) const;
  // Leaves the seat to the one that lacks less.
  Task<> decide_contest(SeatId seat) const;
  // Blocks cannot be read that it might bring back: once it is back itself, or once another is.
  bool may_hold_lost_blocks(const Member& member) const;

  // A member that the seat no longer needs, or null.
  MemberRef superfluous_member(SeatId seat) const;
  Task<> retire(MemberRef member) const;

  // Takes out the successors that are not complete, where their seat can do without them. Returns
  // whether there were any.
  Task<bool> undo_replacements() const;

  // Takes members out of the array for good, and leaves their drives blank.
  Task<> dismiss(const CommitLock& lock, std::vector<MemberRef> members) const;

 private:
  // Those that have come back, and the spare that is taking their seat.
  struct Contest {
    MemberRef original;
    MemberRef spare;
  };

  std::optional<Contest> contest_for(SeatId seat) const;
  Task<int64_t> lead_of_original(Contest contest) const;
  Task<> make_spare(const CommitLock& lock, MemberRef member) const;
  Task<> unseat(const CommitLock& lock, MemberRef member) const;
  MemberRef successor_to_undo() const;
  Task<std::optional<uint64_t>> find_uncopied_stripe(SeatId seat) const;

  Parts parts_;
};

}  // namespace nmraid
