#pragma once

#include <cstdint>
#include <vector>

#include "nmraid/shape.h"

namespace nmraid {

// A member's place in the array. Groups name seats, so a replacement changes no group.
using SeatId = uint16_t;

inline constexpr SeatId kNoSeat = 0xffff;

struct Region {
  SeatId seat = 0;
  uint32_t number = 0;
};

// One region on each of shape.width() seats, cut into slots. It never changes, and its id is never
// used again. Strip s of slot i lies in regions[(s + i) % width].
struct GroupRecord {
  uint64_t id = 0;
  Shape shape;
  std::vector<Region> regions;
};

template <typename Wire>
void fields(Wire& wire, Shape& shape) {
  wire(shape.kind, shape.data, shape.parity, shape.slack);
}

template <typename Wire>
void fields(Wire& wire, Region& region) {
  wire(region.seat, region.number);
}

template <typename Wire>
void fields(Wire& wire, GroupRecord& group) {
  wire(group.id, group.shape, group.regions);
}

}  // namespace nmraid
