#pragma once

#include "array/api/capacity.h"
#include "array/pool/assembly/store.h"

namespace nmraid {

// Gives each seat the regions that its members have room for. When the manifest cannot list them
// all, it shares them evenly, and takes back unused ones from a seat that got more than its share.
// Returns whether a seat has changed, which the next manifest records.
bool fit_seats_to_members(Store& store);

// What would come of that, and of a reshape after it. Changes nothing.
CapacityReport capacity_of(const Store& store);

}  // namespace nmraid
