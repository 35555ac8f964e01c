#pragma once

#include <map>
#include <memory>
#include <optional>
#include <set>
#include <vector>

#include "array/pool/members/roster.h"
#include "array/pool/placement/capacity.h"
#include "array/pool/placement/stripe_map.h"
#include "format/stripe_layout.h"

namespace nmraid {

struct Group : GroupRecord {
  // New stripes go to the groups that come first here.
  enum class Rank : uint8_t {
    good,
    degraded,   // A seat is away.
    misplaced,  // It has an old shape, or lies on a seat that is being emptied.
    draining,   // Its stripes are on their way out.
  };

  std::shared_ptr<const StripeLayout> layout;
  // The first block of each region.
  std::vector<uint64_t> starts;
  std::vector<bool> taken;
  uint32_t used = 0;
  bool draining = false;

  uint32_t free_slots() const { return layout->slots_per_group - used; }
  bool all_online(const Roster& roster) const;
};

// Where the strips of a stripe lie.
struct Slot {
  std::shared_ptr<const Group> group;
  uint32_t index = 0;

  SlotId id() const { return make_slot(group->id, index); }
  const StripeLayout& layout() const { return *group->layout; }
  SeatId seat(uint32_t strip) const { return group->regions[column(strip)].seat; }
  SeatId seat_of(uint32_t block) const { return seat(layout().strip_of(block)); }
  // Block numbers on the member.
  uint64_t strip_start(uint32_t strip) const {
    return group->starts[column(strip)] + uint64_t{index} * layout().strip_blocks();
  }
  uint64_t home(uint32_t block) const {
    return strip_start(layout().strip_of(block)) + layout().table_blocks + block % layout().height;
  }

  ByteRange bytes_of(uint32_t strip) const {
    return {strip_start(strip) * kBlockSize, layout().strip_blocks() * kBlockSize};
  }

 private:
  size_t column(uint32_t strip) const { return (strip + index) % layout().width(); }
};

// Whether more open seats are away than one stripe can lose. An array with many seats can go on
// like that, but the unwritten part of its volume may find no room.
bool short_of_seats(const Roster& roster, const Manifest& manifest);

// A change that has not been made, for asking what would come of it.
struct WhatIf {
  const Member* member_gone = nullptr;
  SeatId seat_leaving = kNoSeat;
};

// Which regions belong to groups, and which slots hold stripes. None of it is stored but the
// groups: a start derives the rest from the map. A group lasts for as long as it has a slot in use.
class Space {
 public:
  // A slot from its allocation until the map names it, or it is given back.
  class Placing {
   public:
    Placing(Space& space, SlotId slot) : space_(space), slot_(slot) {
      space.placing_ += digest_of(slot);
    }
    Placing(const Placing&) = delete;
    Placing& operator=(const Placing&) = delete;
    ~Placing() { space_.placing_ -= digest_of(slot_); }

   private:
    Space& space_;
    SlotId slot_;
  };

  // Reads the seats and the shape from `manifest` as they change.
  Space(const Context& context, const Roster& roster, const Manifest& manifest)
      : context_(context), roster_(roster), manifest_(manifest), next_group_(manifest.next_group) {}

  // A start names every group, then every slot in use, then calls finish_loading().
  void load_group(const GroupRecord& record);
  bool load_slot(SlotId slot);
  bool finish_loading();

  std::optional<Slot> find(SlotId slot) const;
  const std::map<uint64_t, std::shared_ptr<Group>>& groups() const { return groups_; }
  std::shared_ptr<const StripeLayout> layout(const Shape& shape) const;

  // The working memory for a whole stripe with its parity.
  uint64_t stripe_memory() const { return layout(manifest_.shape)->all_blocks() * kBlockSize; }
  uint64_t next_group() const { return next_group_; }
  // How many groups each shape has.
  const std::map<Shape, uint64_t>& groups_by_shape() const { return groups_by_shape_; }

  // The old shapes that groups still have, and then the array's.
  std::vector<Shape> shapes() const;

  // Each of the seats has a free region. The caller takes a slot of the group at once.
  const Group& add_group(const Shape& shape, const std::vector<SeatId>& seats);
  // Whether a new group would lie right behind the last one that was made, or fill a gap.
  bool has_regions_at_hand() const;
  Slot take(SlotId slot);
  void release(SlotId slot);
  // Releases a slot that has been written to, whose room the members may have back.
  void vacate(SlotId slot);

  bool misplaced(const Group& group) const;
  Group::Rank rank(const Group& group) const;
  // Marks these groups as draining, and no others.
  void set_draining(const std::vector<uint64_t>& ids);
  SeatUse use_of(SeatId seat) const;
  const SeatRecord& record_of(SeatId seat) const;
  // The size that a member needs to take the seat.
  uint64_t size_for(SeatId seat) const {
    return context_.geometry().member_size(record_of(seat).regions);
  }

  uint64_t free_regions(SeatId seat) const;
  // By seat id. Seats whose use is worse than `worst` count as having none.
  RegionCounts free_regions(SeatUse worst) const;
  uint64_t used_slots() const { return used_slots_; }
  // What StripeMap::digest() must be.
  uint64_t mapped_digest() const { return taken_ - placing_; }
  // In the groups that exist.
  uint64_t free_slots() const { return slots_ - used_slots_; }
  // The largest volume for `shape` on the seats that stay.
  uint64_t capacity(const Shape& shape, unsigned spare_room,
                    const std::vector<SeatId>& without = {}) const;

  // How many more seats the weakest group can lose, counting those at `lost` or worse as gone.
  // Negative when some have too few. With no group yet, it is that of the first.
  int margin(SeatHealth lost, const Member* without = nullptr) const;
  // The same for the best group that a move could make: of the array's shape, on seats that stay.
  int margin_after_move(SeatHealth lost, WhatIf change = {}) const;
  // Whether the seats that stay are too few, or too many of them gone, for any such group.
  bool move_lacks_seats() const { return margin_after_move(SeatHealth::behind) < 0; }
  // The lesser of the two margins. It also counts on the groups that do not exist yet: a member
  // that is away will be missing from those that the unwritten part of the volume needs.
  unsigned can_lose() const;

 private:
  // Regions of one seat that new groups have taken one after the other.
  struct Run {
    uint32_t first = 0;
    uint32_t end = 0;
  };

  int margin_of_new_group(int working_seats) const;
  bool can_run_on(SeatId seat) const;
  uint32_t next_region(SeatId seat);
  Group& insert(GroupRecord record);
  // False when another group has one of its regions.
  bool occupy(const Group& group);

  const Context& context_;
  const Roster& roster_;
  const Manifest& manifest_;
  uint64_t next_group_;
  std::map<uint64_t, std::shared_ptr<Group>> groups_;
  std::map<Shape, uint64_t> groups_by_shape_;
  std::map<SeatId, std::set<uint32_t>> taken_regions_;
  std::map<SeatId, Run> runs_;
  std::vector<SeatId> last_seats_;
  mutable std::map<Shape, std::shared_ptr<const StripeLayout>> layouts_;
  uint64_t slots_ = 0;
  uint64_t used_slots_ = 0;
  // Sums of digest_of().
  uint64_t taken_ = 0;
  uint64_t placing_ = 0;
};

}  // namespace nmraid
