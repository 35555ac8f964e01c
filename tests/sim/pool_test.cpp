// The pool with no engine above it: its transactions and its jobs.

#include <gtest/gtest.h>

#include <algorithm>
#include <array>

#include "array/pool/running_pool.h"
#include "array/pool/stripes/healthy_patch.h"
#include "sim/report.h"
#include "sim/rig.h"

namespace nmraid::sim {

namespace {

constexpr uint32_t kStripeBlocks = 4 * kSmallStrip / kBlockSize;
constexpr uint64_t kPoolStripe = kStripeBlocks * kBlockSize;
// In another leaf of the map than the first stripes.
constexpr uint64_t kFarStripe = 600;

// Runs a pool on the members of a rig whose engine has stopped.
class BarePool : private PoolUser {
 public:
  explicit BarePool(Machine& machine)
      : machine_(machine),
        pool_(machine.clock, machine, machine.options, *this),
        tasks_(machine.clock) {
    demand_success(machine.clock.run("a start", start()), "a start");
  }
  BarePool(const BarePool&) = delete;
  BarePool& operator=(const BarePool&) = delete;

  // Ends with a power cut.
  ~BarePool() override {
    for (Disk* disk : machine_.disks()) disk->lose_power();
    machine_.clock.run("the end", end());
    machine_.clock.run_until("the end", [this] { return machine_.clock.idle(); });
  }

  RunningPool& pool() { return pool_; }

  Session& session() { return *pool_.session(); }
  void reserve(uint64_t first_stripe, uint64_t stripes) {
    demand_success(machine_.clock.run("a catalog", session().begin_catalog()), "a catalog");
    session().use_ranges({{0, session().reservations().first_length()},
                          {first_stripe * kPoolStripe, stripes * kPoolStripe}});
  }

 private:
  Task<Status> start() {
    const Status loaded = co_await pool_.load(machine_.candidates());
    if (!loaded) co_return loaded;
    co_await pool_.start(tasks_);
    co_return session().outcome();
  }
  Task<bool> end() {
    co_await pool_.abandon(tasks_);

    co_return true;
  }

  uint64_t cache_in_use() const override { return 0; }
  void meet(Session& /*session*/) override {}
  Task<Status> study(Session& /*session*/) override { co_return Status(); }
  Task<> take_in(SessionRef /*session*/) override { co_return; }
  Task<Status> room_is_ready(uint64_t /*length*/) override { co_return Status(); }
  bool let_go(Session& /*session*/) override { return true; }

  Machine& machine_;
  RunningPool pool_;

  TaskGroup tasks_;
};

std::vector<BlockWrite> blocks_of(uint8_t byte, uint32_t count = kStripeBlocks) {
  std::vector<BlockWrite> writes(count);
  for (uint32_t block = 0; block < count; ++block) writes[block] = {block, filled(byte)};
  return writes;
}

Task<WriteOutcome> fill_stripes(SessionRef session, std::vector<uint64_t> stripes, uint8_t byte) {
  const std::unique_ptr<Transaction> change = co_await session->begin_with(stripes);
  for (const uint64_t stripe : stripes) change->write(stripe, blocks_of(byte));
  co_return co_await change->commit(nullptr);
}

bool stripe_holds(Clock& clock, Session& session, uint64_t stripe, uint8_t byte) {
  const Buffers blocks =
      clock.run("a read", session.read_blocks(stripe, block_run(0, kStripeBlocks)));
  return std::ranges::all_of(blocks, [&](const Buffer& block) {
    return std::ranges::equal(block.span(), filled(byte).span());
  });
}

// A patch, a first write and a discard.
Task<WriteOutcome> change_three_stripes(SessionRef session) {
  const std::vector<uint64_t> stripes = {5, 0, 3};
  const std::unique_ptr<Transaction> change = co_await session->begin_with(stripes);
  change->write(0, blocks_of(2, 1));
  change->write(3, blocks_of(2));
  change->discard(5);
  co_return co_await change->commit(nullptr);
}

TEST(Pool, ATransactionIsAllOrNothingWhereverThePowerFails) {
  std::array<unsigned, 2> seen{};
  bool answered = false;
  for (uint64_t steps = 0; !answered; ++steps) {
    Rig rig(small_array(4, 2));
    for (const uint64_t stripe : {0, 5}) rig.write(stripe * kPoolStripe, filled(1, kPoolStripe));
    demand_success(rig.machine.stop(), "stop");
    std::optional<WriteOutcome> outcome;
    {
      BarePool bare(rig.machine);
      Clock::launch(change_three_stripes(bare.pool().session()), outcome);
      rig.machine.clock.run_steps(steps);
      answered = outcome.has_value();
    }
    demand_success(rig.machine.start(), "start");
    const bool all = rig.holds(0, filled(2));
    ++seen.at(all ? 1 : 0);
    ASSERT_TRUE(all || (!answered && rig.holds(0, filled(1)))) << steps;
    ASSERT_TRUE(rig.holds(kBlockSize, filled(1, kPoolStripe - kBlockSize))) << steps;
    ASSERT_TRUE(rig.holds(3 * kPoolStripe, filled(all ? 2 : 0, kPoolStripe))) << steps;
    ASSERT_TRUE(rig.holds(5 * kPoolStripe, filled(all ? 0 : 1, kPoolStripe))) << steps;
  }
  EXPECT_GT(seen[0], 10);
  EXPECT_GT(seen[1], 1);
}

TEST(Pool, DistantRangesAreRebuiltAndScrubbedWithNoVolume) {
  Rig rig(small_array(4, 2));
  Clock& clock = rig.machine.clock;
  demand_success(rig.machine.stop(), "stop");
  BarePool bare(rig.machine);
  RunningPool& pool = bare.pool();
  bare.reserve(kFarStripe, 4);
  const std::vector<uint64_t> stripes = {1, 2, kFarStripe, kFarStripe + 3};
  ASSERT_TRUE(clock.run("a commit", fill_stripes(pool.session(), stripes, 7)).committed);

  ASSERT_TRUE(clock.run("fail", pool.fail(MemberId{0}, false)));
  Disk& blank = rig.blank_disk();
  ASSERT_TRUE(clock.run("add", pool.add({blank.path, *blank.open()}, {})));
  ASSERT_TRUE(clock.run("the rebuild", pool.wait_for_jobs(Awaited::all)));
  rig.damage(clock.run("locate", pool.locate(kFarStripe * kPoolStripe))->front());
  ASSERT_TRUE(clock.run("scrub", pool.scrub(false)));
  ASSERT_TRUE(clock.run("the scrub", pool.wait_for_jobs(Awaited::all)));
  EXPECT_EQ(pool.status().last_scrub.repaired_blocks, 1);

  for (const MemberId id : {MemberId{1}, MemberId{2}})
    ASSERT_TRUE(clock.run("fail", pool.fail(id, false)));
  for (const uint64_t stripe : stripes) EXPECT_TRUE(stripe_holds(clock, bare.session(), stripe, 7));
}

// Returns whether the patch for healthy stripes took the writes.
Task<bool> compare_patches(Store& store, uint64_t number, std::vector<BlockWrite> writes) {
  const StripeRef stripe = co_await store.versions.get(number);
  std::vector<StripImage> images;
  const std::optional<Patch> quick =
      co_await patch_healthy_stripe(store.context.runtime, store.roster, *stripe, writes, images);
  if (!quick) co_return false;
  StripeFetch fetch = store.reader.fetch(stripe);
  const Patch general = co_await prepare_patch(fetch, writes);
  EXPECT_EQ(quick->table.hash(number), general.table.hash(number));
  const auto same = [](const BlockWrite& one, const BlockWrite& other) {
    return one.block == other.block && std::ranges::equal(one.bytes.span(), other.bytes.span());
  };
  EXPECT_TRUE(std::ranges::equal(quick->writes, general.writes, same));
  co_return true;
}

std::vector<BlockWrite> random_writes(Random& random, uint32_t blocks) {
  std::vector<BlockWrite> writes;
  const auto share = static_cast<unsigned>(random.below(100));
  for (uint32_t block = 0; block < blocks; ++block) {
    if (!random.percent(share) && (!writes.empty() || block + 1 < blocks)) continue;
    writes.push_back({block, Buffer::allocate(kBlockSize)});
    random.fill(writes.back().bytes.span());
  }
  return writes;
}

TEST(Pool, BothPatchPathsAgreeOnRandomStripes) {
  unsigned compared = 0;
  for (uint64_t seed = 1; seed <= 20; ++seed) {
    SCOPED_TRACE(testing::Message() << "seed " << seed);
    Random random(seed);
    const auto data = static_cast<unsigned>(1 + random.below(6));
    Rig rig(small_array(data, static_cast<unsigned>(1 + random.below(3))));
    const auto blocks = static_cast<uint32_t>(rig.engine().status().stripe_size / kBlockSize);
    for (uint64_t stripe = 0; stripe < 8; ++stripe) {
      for (const BlockWrite& write : random_writes(random, blocks))
        rig.write((stripe * blocks + write.block) * kBlockSize, write.bytes);
    }
    rig.rest();
    demand_success(rig.machine.stop(), "stop");
    BarePool bare(rig.machine);
    for (uint64_t round = 0; round < 40; ++round) {
      auto both = compare_patches(*bare.pool().store(), round % 8, random_writes(random, blocks));
      compared += rig.machine.clock.run("two patches", std::move(both)) ? 1 : 0;
    }
  }
  EXPECT_GT(compared, 200);
}

}  // namespace

}  // namespace nmraid::sim
