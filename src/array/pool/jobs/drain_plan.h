#pragma once

#include <cstdint>
#include <vector>

#include "array/pool/assembly/store.h"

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

MovesDue moves_due(const Store& store);

// Whether what is written no longer fits without the seats that are avoided.
bool outgrows_open_seats(const Store& store);

// The groups to empty next: as many as there is room for elsewhere, and at least one. Those on the
// fullest seats come first, since their regions are the ones that new groups lack.
// `futile_passes` says how many passes in a row have gained nothing.
std::vector<uint64_t> groups_to_drain(const Store& store, unsigned futile_passes);

}  // namespace nmraid
