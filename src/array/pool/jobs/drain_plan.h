#pragma once

#include <cstdint>
#include <vector>

#include "array/pool/api/reservations.h"
#include "array/pool/api/write_pressure.h"
#include "array/pool/journal/journal.h"
#include "array/pool/placement/allocator.h"
#include "array/pool/placement/space.h"

namespace nmraid {

// What still stands between the array and the layout that it is meant to have.
struct MovesDue {
  uint64_t misplaced_stripes = 0;
  uint64_t misplaced_groups = 0;
  // Slots that the volume lacks because free regions lie on too few seats.
  uint64_t shortfall = 0;

  bool any() const { return misplaced_groups > 0 || shortfall > 0; }
  auto operator<=>(const MovesDue&) const = default;
};

// What the mover has to do next. No I/O.
class DrainPlan {
 public:
  struct Parts {
    const Reservations& reservations;
    const Manifest& manifest;
    const Space& space;
    const Allocator& allocator;
    const WritePressure& pressure;
    const Journal& journal;
  };

  explicit DrainPlan(Parts parts) : parts_(parts) {}

  MovesDue moves_due() const;

  // Whether what is written no longer fits without the seats that are avoided.
  bool outgrows_open_seats() const;

  // The groups to empty next: as many as there is room for elsewhere, and at least one. Those on
  // the fullest seats come first, since their regions are the ones that new groups lack.
  // `futile_passes` says how many passes in a row have gained nothing.
  std::vector<uint64_t> groups_to_drain(unsigned futile_passes) const;

 private:
  std::vector<uint64_t> fullest_groups(std::vector<const Group*> candidates, uint64_t room,
                                       size_t most) const;

  Parts parts_;
};

}  // namespace nmraid
