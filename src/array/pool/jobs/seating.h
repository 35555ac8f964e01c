#pragma once

#include <optional>
#include <vector>

#include "array/pool/api/reservations.h"
#include "array/pool/jobs/handover.h"
#include "array/pool/jobs/metadata_check.h"
#include "array/pool/journal/journal.h"
#include "array/pool/journal/manifest_keeper.h"
#include "array/pool/members/context.h"
#include "array/pool/members/roster.h"
#include "array/pool/placement/allocator.h"
#include "array/pool/placement/space.h"
#include "array/pool/placement/stripe_map.h"

namespace nmraid {

struct SeatAction {
  enum class Kind : uint8_t {
    seat_spare,      // `member` takes over `seat`, whose member is lost or failing.
    decide_contest,  // A member is back, and a spare has begun to take its seat.
    choose_heir,     // An earlier release has left the seat with no heir, or with two.
    retire_member,   // Another member of its seat is complete.
    reopen_seat,     // It was avoided, and has a member again.
    keep_seat,       // It is leaving, and turns out to be needed.
    remove_seat,     // It was leaving, and is empty.
    evacuate_seat,   // It is lost, and room has been kept for that.
    move_map,        // The seats or the shape call for other homes for the map's pages.
  };

  Kind kind;
  SeatId seat = kNoSeat;
  MemberRef member{};
};

// Who sits where: the changes of membership that the array makes by itself.
class Seating {
 public:
  struct Parts {
    const Context& context;
    const Roster& roster;
    const Reservations& reservations;
    ManifestKeeper& keeper;
    const Manifest& manifest;
    const Space& space;
    const Allocator& allocator;
    const StripeMap& map;
    Journal& journal;
    const MetadataCheck& metadata;
    const Handover& handover;
  };

  explicit Seating(Parts parts) : parts_(parts) {}

  std::optional<SeatAction> next_action() const;
  Task<> carry_out(SeatAction action) const;

  // The seats that are staying and have no member.
  std::vector<SeatId> lost_seats() const;

  Vacancies vacancies_of() const;

 private:
  MemberRef smallest_spare_for(SeatId seat) const;
  bool waits_for_member(SeatId seat) const;
  bool must_stay(const SeatRecord& seat) const;
  bool may_go(const SeatRecord& seat) const;
  std::optional<SeatAction> action_for(const SeatRecord& seat) const;
  std::optional<SeatAction> relief_for(const SeatRecord& seat) const;
  Task<> remove_seat(SeatId seat) const;
  void report_stay(SeatId seat) const;

  Parts parts_;
};

}  // namespace nmraid
