#include <gtest/gtest.h>

#include <algorithm>
#include <map>
#include <random>

#include "array/api/create.h"
#include "array/cache/write_cache.h"
#include "array/pool/members/election.h"
#include "array/pool/placement/capacity.h"
#include "base/range_set.h"
#include "unit/seed.h"

namespace nmraid {
namespace {

TEST(RangeSet, AgreesWithASetOfBits) {
  std::mt19937_64 random(test_seed());
  RangeSet set;
  std::vector<bool> model(200);
  for (int round = 0; round < 5000; ++round) {
    const ByteRange range{random() % 180, random() % 20};
    const auto inside = std::count(model.begin() + range.offset, model.begin() + range.end(), true);
    const bool adding = random() % 2 == 0;
    ASSERT_EQ(set.overlaps(range), inside > 0);
    ASSERT_EQ(adding ? set.insert(range) : set.erase(range),
              static_cast<uint64_t>(inside) != (adding ? range.length : 0));
    std::fill_n(model.begin() + range.offset, range.length, adding);
    std::vector<bool> listed(model.size());
    for (const ByteRange& part : set.ranges())
      std::fill_n(listed.begin() + part.offset, part.length, true);
    ASSERT_EQ(listed, model);
    RangeSet rest = set;
    ASSERT_LE(set.cover(3).size(), 3U);
    for (const ByteRange& part : set.cover(3)) rest.erase(part);
    ASSERT_TRUE(rest.empty());
  }
}

TEST(Capacity, IsWhatTakingTheEmptiestSeatsReaches) {
  std::mt19937_64 random(test_seed());
  for (int round = 0; round < 500; ++round) {
    const auto width = static_cast<unsigned>(2 + random() % 5);
    std::vector<uint64_t> regions(width + random() % 5);
    for (uint64_t& count : regions) count = random() % 40;
    const uint64_t possible = groups_possible(regions, width);
    uint64_t made = 0;
    for (;; ++made) {
      std::ranges::sort(regions, std::greater());
      if (regions[width - 1] == 0) break;
      for (unsigned i = 0; i < width; ++i) --regions[i];
    }
    ASSERT_EQ(possible, made);
  }
}

TEST(Capacity, OfLargeMembersIsAtLeast95Percent) {
  for (const uint64_t size : {16 * kGiB, 100 * kGiB, 20000 * kGiB}) {
    for (const CodeKind kind : {CodeKind::rs, CodeKind::cauchy}) {
      for (unsigned data = 1; data <= 20; ++data) {
        for (unsigned parity = 1; parity <= 4; ++parity) {
          if (data == 1 && parity > 2) continue;
          const auto plan = plan_array({.name = "tank", .shape = {kind, data, parity}},
                                       std::vector<uint64_t>(data + parity, size));
          ASSERT_TRUE(plan);
          EXPECT_GE(plan->size, data * size / 100 * 95) << data << "+" << parity << " of " << size;
        }
      }
    }
  }
}

TEST(Gaps, KeepTheProgressOfARebuildWhenTheMemberDropsAgain) {
  Member member;
  member.add_gap({0, 0});
  member.close_gaps_before(100);
  member.add_gap({0, 50});
  EXPECT_FALSE(member.missed(99, {.commit = 49}));
  EXPECT_TRUE(member.missed(99, {.commit = 50}));
  EXPECT_TRUE(member.missed(100, {.commit = 1}));
  member.close_gaps_before(100);
  EXPECT_EQ(member.gaps, (std::vector<Gap>{{100, 0}}));
}

TEST(Lineage, TellsAPowerCutFromASplit) {
  const Manifest newest{.epoch = 5, .epoch_id = 55, .generation = 20, .ancestors = {{33, 10}}};
  EXPECT_EQ(lineage({.epoch = 3, .epoch_id = 33, .generation = 11}, newest), Lineage::ancestor);
  EXPECT_EQ(lineage({.epoch = 3, .epoch_id = 33, .generation = 12}, newest), Lineage::diverged);
  EXPECT_EQ(lineage({.epoch = 4, .epoch_id = 44, .generation = 11}, newest), Lineage::diverged);
}

// The first byte of each block that the cache holds.
std::map<uint64_t, uint8_t> contents_of(const WriteCache& cache, uint32_t stripes) {
  std::map<uint64_t, uint8_t> found;
  for (uint32_t stripe = 0; stripe < stripes; ++stripe) {
    Buffers blocks(4);
    cache.copy_out(stripe, 0, blocks);
    for (uint32_t i = 0; i < 4; ++i) {
      if (!blocks[i].empty()) found[stripe * 4 + i] = blocks[i].data()[0];
    }
  }
  return found;
}

std::optional<uint64_t> claim_one(WriteCache& cache, uint64_t written_through) {
  if (const auto whole = cache.claim_whole()) return whole;
  uint64_t cursor = 0;
  const auto claimed = cache.claim_scattered({0, written_through}, cursor, 1, 1).stripes;
  return claimed.empty() ? std::nullopt : std::optional(claimed[0]);
}

TEST(WriteCache, HoldsNoMoreThanAStartCanTakeInFromTheIntentLog) {
  WriteCache cache(Buffer::zeroed(20 * kBlockSize), 4);
  cache.format({}, 7, false);
  IntentBatch log;
  const auto put_and_log = [&](uint64_t block) {
    return cache.put(block, 1, nullptr) == 1 &&
           cache.take_unlogged(cache.last_ticket(), UINT64_MAX, SIZE_MAX, log);
  };
  for (Era era = 1; era <= 3; ++era) {
    cache.reach(era);
    ASSERT_TRUE(put_and_log(0));
  }
  // A write-back that has to wait leaves the three eras as one block.
  ASSERT_TRUE(cache.claim(0));
  ASSERT_EQ(cache.freeze(0).size(), 1U);
  cache.thaw(0);
  for (uint64_t block = 4; put_and_log(block);) block += 4;
  EXPECT_EQ(log.entries.size(), cache.capacity());

  cache.freeze(0);
  cache.finish(0, true);
  EXPECT_EQ(cache.put(0, 4, nullptr), 3U);
}

TEST(WriteCache, IsTakenOverWithEveryWriteAtAnyMoment) {
  std::mt19937_64 random(test_seed());
  const Buffer memory = Buffer::zeroed(20 * kBlockSize);
  WriteCache cache(memory, 4);
  cache.format({}, 7, false);
  std::map<uint64_t, uint8_t> written;
  std::map<uint64_t, uint8_t> stored;
  std::map<uint64_t, std::vector<BlockWrite>> under_way;
  for (int round = 0; round < 3000; ++round) {
    if (random() % 2 == 0) {
      const std::vector<uint8_t> bytes(kBlockSize, static_cast<uint8_t>(random() % 5));
      const uint64_t block = random() % 32;
      if (cache.put(block, 1, bytes[0] == 0 ? nullptr : bytes.data()) == 1)
        written[block] = bytes[0];
    } else if (const auto stripe = claim_one(cache, random() % 2 * cache.last_ticket())) {
      under_way[*stripe] = cache.freeze(*stripe);
    } else if (!under_way.empty()) {
      const auto done =
          under_way.extract(std::next(under_way.begin(), random() % under_way.size()));
      const bool committed = random() % 3 != 0;
      for (const auto& [block, bytes] : done.mapped()) {
        if (committed) stored[done.key() * 4 + block] = bytes.empty() ? 0 : bytes.data()[0];
      }
      cache.finish(done.key(), committed);
    }
    WriteCache next(Buffer::copy_of(memory.span()), 4);
    ASSERT_FALSE(next.memory().belongs_to({}, 8));
    ASSERT_TRUE(next.memory().belongs_to({}, 7));
    Reservations reserved(8 * kBlockSize);
    reserved.set_first_length(32 * kBlockSize);
    next.take_over(reserved);
    auto seen = contents_of(next, 8);
    ASSERT_EQ(seen, contents_of(cache, 8));
    seen.insert(stored.begin(), stored.end());
    ASSERT_EQ(seen, written);
    ASSERT_EQ(cache.durable_through(cache.last_ticket()), cache.empty());
  }
}

}  // namespace
}  // namespace nmraid
