#pragma once

#include "array/api/status.h"
#include "array/pool/api/reservations.h"
#include "array/pool/api/write_pressure.h"
#include "array/pool/jobs/seating.h"
#include "array/pool/jobs/shape_commands.h"
#include "array/pool/journal/journal.h"
#include "array/pool/journal/known_damage.h"
#include "array/pool/journal/margins.h"
#include "array/pool/members/condition.h"
#include "array/pool/members/context.h"
#include "array/pool/members/roster.h"
#include "array/pool/placement/space.h"

namespace nmraid {

// Describes the store to the admin. No I/O.
class Reporter {
 public:
  struct Parts {
    const Context& context;
    const Roster& roster;
    const Condition& condition;
    const Reservations& reservations;
    const KnownDamage& damage;
    const Manifest& manifest;
    const Space& space;
    const WritePressure& pressure;
    const Journal& journal;
    const Margins& margins;
    const Seating& seating;
    const ShapeCommands& shape_commands;
  };

  explicit Reporter(Parts parts) : parts_(parts) {}

  // All but the running job, and what only the layers above know. Ranges are pool addresses.
  ArrayStatus status_of() const;

 private:
  void describe_coverage(const Member& spare, MemberStatus& status) const;
  bool has_successor(const Member& member) const;
  MemberStatus member_status(const Member& member) const;
  ArrayState array_state() const;
  unsigned can_lose() const;
  void describe_places(ArrayStatus& status) const;
  void describe_unfinished_work(ArrayStatus& status) const;

  Parts parts_;
};

}  // namespace nmraid
