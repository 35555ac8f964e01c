#pragma once

#include <optional>
#include <vector>

#include "array/pool/api/reservations.h"
#include "array/pool/placement/space.h"

namespace nmraid {

// Chooses the slot for a stripe, and the seats for a group. docs/design.md gives the reasoning.
//
// It always keeps room to empty one group. With that room the mover can bring free regions to any
// seat, and without it nothing could move again.
class Allocator {
 public:
  enum class Purpose : uint8_t {
    overwrite,    // The stripe can be patched in place, so only a well-placed slot is of use.
    first_write,  // Any slot will do.
    move,         // It may use the room that is kept, and no group that is draining.
  };

  Allocator(const Context& context, const Roster& roster, const Manifest& manifest,
            const Reservations& reservations, Space& space)
      : context_(context),
        roster_(roster),
        manifest_(manifest),
        reservations_(reservations),
        space_(space) {}

  // Hands slots out in order, so that a stream stays sequential, and none that a discard may yet
  // hit.
  std::optional<Slot> allocate(Purpose purpose);
  // Whether the last call has passed over such slots. If it found no other, waiting will help.
  bool met_discards() const { return met_discards_; }
  // Marks these groups as draining, and no others.
  void set_draining(const std::vector<uint64_t>& ids);

  // Free slots in the right shape on the right seats, with those of groups yet to be made.
  uint64_t well_placed_room() const;
  // How many stripes the open seats hold at best.
  uint64_t open_capacity() const;
  // How many of `slots` will be lacking once every misplaced group has gone, because the
  // free regions lie on too few seats.
  uint64_t shortfall(uint64_t slots) const;
  // Whether that many stripes can be written with none moving.
  bool holds(uint64_t slots) const;
  // The slots that are reserved, or will be after the move.
  uint64_t wanted_slots() const {
    return reservations_.slots_after_growth(manifest_.jobs.wanted_size);
  }
  // Whether the room that is kept counts on the seat's free regions.
  bool needs(SeatId seat) const;

 private:
  using Rank = Group::Rank;

  // What will be left once the misplaced and the draining groups have gone.
  struct Outlook {
    RegionCounts free;
    uint64_t slots = 0;
  };

  std::optional<Slot> take_next(Purpose purpose);
  bool discarding(const Slot& slot) const;
  const Group* pick_group(Purpose purpose);
  const Group* find_group(Rank wanted, uint32_t least_free) const;
  const Group* make_lasting_group(Purpose purpose, Rank worst);
  const Group* make_any_group(Purpose purpose, SeatUse worst);
  const Group* make_group(Purpose purpose, const Shape& shape, const std::vector<SeatId>& seats);
  std::vector<SeatId> pick_seats(const Shape& shape, const RegionCounts& weights, Rank worst) const;

  uint64_t slots_from(const RegionCounts& free, const Shape& shape) const;
  uint64_t room(const RegionCounts& free) const;
  uint64_t kept_room() const;
  bool outgrown_old_shape() const;
  Outlook outlook() const;
  uint64_t shortfall(const Outlook& outlook, uint64_t slots) const;

  const Context& context_;
  const Roster& roster_;
  const Manifest& manifest_;
  const Reservations& reservations_;
  Space& space_;
  // The group of the last slot, and its rank when it was picked.
  uint64_t current_group_ = 0;
  Rank current_rank_ = Rank::good;
  uint32_t next_index_ = 0;
  bool met_discards_ = false;
};

}  // namespace nmraid
