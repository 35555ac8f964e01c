#pragma once

#include "array/api/capacity.h"
#include "array/pool/api/reservations.h"
#include "array/pool/journal/manifest_keeper.h"
#include "array/pool/members/context.h"
#include "array/pool/members/roster.h"
#include "array/pool/placement/space.h"

namespace nmraid {

// How many regions each seat can have. No I/O.
class SeatSizer {
 public:
  struct Parts {
    const Context& context;
    const Roster& roster;
    const Reservations& reservations;
    ManifestKeeper& keeper;
    const Manifest& manifest;
    const Space& space;
  };

  explicit SeatSizer(Parts parts) : parts_(parts) {}

  // Gives each seat the regions that its members have room for. When the manifest cannot list them
  // all, it shares them evenly, and takes back unused ones from a seat that got more than its
  // share. Returns whether a seat has changed, which the next manifest records.
  bool fit_seats_to_members() const;

  // What would come of that, and of a reshape after it. Changes nothing.
  CapacityReport capacity_of() const;

 private:
  // In the order of the manifest's seats.
  struct SeatSizes {
    RegionCounts now;
    // What their members have room for, and how much of that the manifest can list.
    RegionCounts most, shares;
  };

  uint64_t regions_with_room(const SeatRecord& seat, bool with_growth) const;
  std::map<SeatId, uint64_t> regions_in_use() const;
  SeatSizes seat_sizes(bool with_growth) const;
  RegionCounts of_staying_seats(const RegionCounts& regions) const;

  Parts parts_;
};

}  // namespace nmraid
