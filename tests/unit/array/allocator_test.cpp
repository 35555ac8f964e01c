// The allocator and the space that it hands out, with no store and no I/O around them.

#include "array/pool/placement/allocator.h"

#include <gtest/gtest.h>

#include <deque>
#include <map>
#include <set>

#include "sim/disk.h"
#include "unit/seed.h"

namespace nmraid {
namespace {

using Purpose = Allocator::Purpose;

// An empty 2+1 array with one seat for each number of regions. A group has four slots.
class Seats {
 public:
  static constexpr uint64_t kSlotsPerGroup = 4;

  explicit Seats(const std::vector<uint32_t>& regions) {
    context_.label.geometry = {.stripe_blocks = 8, .map_blocks = 1024, .region_blocks = 20};
    manifest.shape = {CodeKind::rs, 2, 1};
    for (const uint32_t count : regions) {
      const auto seat = static_cast<SeatId>(manifest.seats.size());
      manifest.seats.push_back({seat, count});
      sim::Disk& disk = disks_.emplace_back(clock_, sim::Random(seat), "disk", kMiB);
      const auto member = std::make_shared<Member>();
      member->id = member->seat = seat;
      member->drive = std::make_shared<Drive>(clock_, Candidate{disk.path, *disk.open()},
                                              std::chrono::seconds(1));
      roster.insert(member);
    }
    reservations.set_first_length(space.capacity(manifest.shape, 0));
  }

  uint64_t stripes() const { return reservations.slots(); }
  uint64_t end_of(SeatId seat) const {
    return context_.geometry().region_start(manifest.seats[seat].regions);
  }
  void unplug(SeatId seat) const { roster.find(seat)->drive.reset(); }

  std::vector<Slot> allocate_all(Purpose purpose) {
    std::vector<Slot> slots;
    while (const std::optional<Slot> slot = allocator.allocate(purpose)) slots.push_back(*slot);
    return slots;
  }

 private:
  sim::Clock clock_{sim::Random(1)};
  std::deque<sim::Disk> disks_;
  Context context_{clock_, {}, MemoryPlan(MemoryPlan::kMinimum)};

 public:
  Manifest manifest;
  Reservations reservations{8 * kBlockSize};
  Roster roster{context_, {}};
  Space space{context_, roster, manifest};
  Allocator allocator{context_, roster, manifest, reservations, space};
};

bool lies_on(const Slot& slot, SeatId seat) {
  return std::ranges::count(slot.group->regions, seat, &Region::seat) != 0;
}

// The model of the members: which of their blocks hold a strip.
class UsedBlocks {
 public:
  void set(const Slot& slot, bool used, const Seats& all) {
    std::set<SeatId> seats;
    for (uint32_t strip = 0; strip < slot.layout().width(); ++strip) {
      const SeatId seat = slot.seat(strip);
      ASSERT_TRUE(seats.insert(seat).second) << "two strips on one seat";
      const uint64_t end = slot.strip_start(strip) + slot.layout().strip_blocks();
      ASSERT_LE(end, all.end_of(seat)) << "beyond the member";
      for (uint64_t block = slot.strip_start(strip); block < end; ++block) {
        ASSERT_NE(std::exchange(used_[{seat, block}], used), used) << "a block has two owners";
      }
    }
  }

 private:
  std::map<std::pair<SeatId, uint64_t>, bool> used_;
};

TEST(Allocator, KeepsAStreamSequentialOnEachMember) {
  Seats seats({8, 8, 8});
  std::map<SeatId, uint64_t> next;
  for (uint64_t stripe = 0; stripe < seats.stripes(); ++stripe) {
    const Slot slot = seats.allocator.allocate(Purpose::first_write).value();
    for (uint32_t strip = 0; strip < 3; ++strip) {
      uint64_t& expected =
          next.try_emplace(slot.seat(strip), slot.strip_start(strip)).first->second;
      EXPECT_EQ(slot.strip_start(strip), expected);
      expected += slot.layout().strip_blocks();
    }
  }
  EXPECT_EQ(seats.space.used_slots(), (8 - kLeastReserve) * Seats::kSlotsPerGroup);
}

TEST(Allocator, KeepsOneGroupOfRoomForTheMover) {
  Seats seats({8, 8, 8});
  EXPECT_EQ(seats.allocate_all(Purpose::first_write).size(), 7 * Seats::kSlotsPerGroup);
  EXPECT_FALSE(seats.allocator.allocate(Purpose::overwrite));
  EXPECT_EQ(seats.allocate_all(Purpose::move).size(), Seats::kSlotsPerGroup);
}

// The three seats that are online would make one group, and leave regions on only two.
TEST(Allocator, KeepsThatRoomWhenItGoesAroundAnAbsentSeat) {
  Seats seats({1, 1, 2, 2});
  seats.reservations.set_first_length(0);
  seats.unplug(2);
  EXPECT_FALSE(seats.allocate_all(Purpose::first_write).empty());
  EXPECT_EQ(seats.allocate_all(Purpose::move).size(), Seats::kSlotsPerGroup);
}

TEST(Allocator, GoesAroundAnAbsentSeatWhileItCan) {
  Seats seats({8, 8, 8, 8});
  seats.reservations.set_first_length(seats.reservations.bytes() / 4);
  seats.unplug(2);
  for (uint64_t stripe = 0; stripe < seats.stripes(); ++stripe) {
    EXPECT_FALSE(lies_on(seats.allocator.allocate(Purpose::first_write).value(), 2));
  }
}

TEST(Allocator, MakesNoGroupThatHasLostMoreThanItsParity) {
  Seats seats({8, 8, 8});
  seats.unplug(0);
  const Slot degraded = seats.allocator.allocate(Purpose::first_write).value();
  EXPECT_EQ(seats.space.margin(SeatHealth::absent), 0);
  seats.space.release(degraded.id());
  seats.unplug(1);
  EXPECT_FALSE(seats.allocator.allocate(Purpose::first_write));
  EXPECT_FALSE(seats.allocator.allocate(Purpose::move));
}

TEST(Allocator, MovesNothingIntoAGroupThatIsBeingEmptied) {
  Seats seats({8, 8, 8});
  const uint64_t draining = seats.allocator.allocate(Purpose::first_write).value().group->id;
  seats.allocator.set_draining({draining});
  const std::vector<Slot> slots = seats.allocate_all(Purpose::move);
  EXPECT_EQ(slots.size(), 7 * Seats::kSlotsPerGroup);
  for (const Slot& slot : slots) EXPECT_NE(slot.group->id, draining);
}

TEST(Allocator, PutsNoClientWriteOnASeatThatIsLeaving) {
  Seats seats({8, 8, 8, 8});
  seats.manifest.seats[1].use = SeatUse::leaving;
  const std::vector<Slot> slots = seats.allocate_all(Purpose::first_write);
  EXPECT_GE(slots.size(), (8 - kLeastReserve) * Seats::kSlotsPerGroup);
  for (const Slot& slot : slots) EXPECT_FALSE(lies_on(slot, 1));
}

// Trims, first writes and overwrites, which take their new slot before they free the old one.
void churn(Seats& seats, sim::Random& random) {
  std::map<uint64_t, Slot> map;
  UsedBlocks blocks;
  const auto free_slot_of = [&](uint64_t stripe) {
    if (const auto old = map.extract(stripe)) {
      blocks.set(old.mapped(), false, seats);
      seats.space.release(old.mapped().id());
    }
  };
  const auto write = [&](uint64_t stripe) {
    const bool first = !map.contains(stripe);
    const auto slot = seats.allocator.allocate(first ? Purpose::first_write : Purpose::overwrite);
    ASSERT_TRUE(slot || !first) << "no room for stripe " << stripe << " of " << seats.stripes();
    if (!slot) return;
    blocks.set(*slot, true, seats);
    free_slot_of(stripe);
    map.emplace(stripe, *slot);
  };
  for (uint64_t step = 0; step < 4 * seats.stripes(); ++step) {
    const uint64_t stripe = random.below(seats.stripes());
    if (random.percent(25)) {
      free_slot_of(stripe);
    } else {
      write(stripe);
    }
  }
  for (uint64_t stripe = 0; stripe < seats.stripes(); ++stripe) write(stripe);
  ASSERT_EQ(seats.space.used_slots(), seats.stripes());
  for (uint64_t stripe = 0; stripe < seats.stripes(); ++stripe) free_slot_of(stripe);
  EXPECT_TRUE(seats.space.groups().empty());
}

TEST(Allocator, FindsRoomForTheWholeVolumeOnSeatsOfAnySizes) {
  sim::Random random(test_seed());
  for (int round = 0; round < 60; ++round) {
    std::vector<uint32_t> regions(random.between(3, 7));
    for (uint32_t& count : regions) count = static_cast<uint32_t>(random.between(3, 20));
    Seats seats(regions);
    ASSERT_GT(seats.stripes(), 0U);
    ASSERT_NO_FATAL_FAILURE(churn(seats, random)) << "round " << round;
  }
}

}  // namespace
}  // namespace nmraid
