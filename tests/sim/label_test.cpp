// Which drives a survey takes for members, and what create promises of their growth.

#include <gtest/gtest.h>

#include "array/api/create.h"
#include "array/pool/assembly/load.h"
#include "array/pool/assembly/sizing.h"
#include "array/pool/members/alignment.h"
#include "array/pool/placement/capacity.h"
#include "sim/editor.h"
#include "sim/rig.h"

namespace nmraid::sim {
namespace {

// The pages that a drive of `blocks` shows of a format 1 member that begins `shift` blocks into it.
SeenPages seen_through(const Geometry& geometry, uint64_t member_blocks, int64_t shift,
                       uint64_t blocks) {
  SeenPages seen;
  const auto own_labels = Geometry::label_blocks(member_blocks * kBlockSize, kFirstFormat);
  for (const uint64_t place : Geometry::label_blocks(blocks * kBlockSize, kFirstFormat)) {
    if (std::ranges::count(own_labels, place - shift) != 0) seen.labels.push_back(place);
  }
  for (unsigned place = 0; place < 4; ++place) {
    for (unsigned own = 0; own < 4; ++own) {
      if (Geometry::epoch_claim_block(0, own) + shift == Geometry::epoch_claim_block(0, place)) {
        seen.epoch_claims.push_back(Geometry::epoch_claim_block(0, place));
      }
      if (geometry.manifest_start(0, own) + shift == geometry.manifest_start(0, place)) {
        seen.manifests.push_back(geometry.manifest_start(0, place));
        seen.member_size = member_blocks * kBlockSize;
      }
    }
  }
  return seen;
}

TEST(Alignment, NoOffsetPassesForTheMemberItself) {
  constexpr int64_t kMemberBlocks = 16384;
  for (const uint32_t manifest_blocks : {64, 80, 128, 256, 320, 512}) {
    const Geometry geometry{256, manifest_blocks, 64, 256, 512, 1040};
    unsigned tempting = 0;
    for (int64_t shift = -2000; shift <= 2000; ++shift) {
      for (const int64_t behind : {0, 5, 256}) {
        const SeenPages seen =
            seen_through(geometry, kMemberBlocks, shift, kMemberBlocks + shift + behind);
        if (seen.labels.empty()) continue;
        ++tempting;
        ASSERT_EQ(proves_alignment(geometry, seen), shift == 0)
            << manifest_blocks << " " << shift << " " << behind;
      }
    }
    EXPECT_GT(tempting, 4000U);
  }
}

TEST(Alignment, AnyOneLabelDoesBesideTheManifests) {
  const Geometry geometry{256, 64, 64, 256, 512, 1040};
  const SeenPages whole = seen_through(geometry, 16384, 0, 16384);
  for (const uint64_t place : whole.labels) {
    EXPECT_TRUE(proves_alignment(geometry, {{place}, {}, whole.manifests, whole.member_size}));
    EXPECT_FALSE(proves_alignment(geometry, {{place}, {}, {}, {}}));
  }
}

TEST(Alignment, ASpareWhoseFirstMiBWasZeroedIsProvenByTwoLabels) {
  const Geometry geometry{4, 64, 64, 8, 16, 160};
  EXPECT_TRUE(proves_alignment(geometry, {.labels = {256, 320, 2000}}));
  EXPECT_FALSE(proves_alignment(geometry, {.labels = {256}}));
}

TEST(Labels, TheNewestReplacesAllOthersAtTheNextStart) {
  Rig rig({.shape = {CodeKind::rs, 2, 1}, .size = 4 * kMiB, .member_size = 64 * kMiB});
  rig.run({.writes = true});
  ASSERT_TRUE(rig.machine.stop());
  // As an upgrade leaves them when it is cut short: only one copy on one member is new.
  for (Disk* disk : rig.machine.disks()) {
    Label old = *decode_label(Editor::label_page(*disk));
    old.version = kFirstFormat;
    old.features = 0;
    for (const uint64_t place : Geometry::label_blocks(disk->size, kFirstFormat)) {
      if (disk != &rig.disk(1) || place != 320) Editor::put(*disk, place, encode_label(old, place));
    }
    Editor::put(*disk, 352, Buffer::zeroed(kBlockSize));
  }
  ASSERT_TRUE(rig.machine.start());
  EXPECT_EQ(rig.engine().status().format, kNewestFormat);
  rig.run({});
  for (Disk* disk : rig.machine.disks()) {
    EXPECT_FALSE(decode_label(Editor::read(*disk, 0)));
    for (const uint64_t place : Geometry::label_blocks(disk->size, kNewestFormat)) {
      EXPECT_EQ(recorded_place(Editor::read(*disk, place)), place);
    }
  }
}

// The largest manifest that an array of this geometry can come to.
Manifest fullest_manifest(const Geometry& geometry, size_t members) {
  Manifest manifest{.shape = {CodeKind::rs, 1, 1}};
  manifest.ancestors.resize(Manifest::kMaxAncestors);
  manifest.lost.resize(Manifest::kMaxLostRanges);
  manifest.checkpoint.roots.resize(
      divide_up(leaves_that_fit(geometry.map_blocks), kDirectoryEntries));
  manifest.seats.resize(members);
  manifest.members.assign(Manifest::kMaxMembers, {.gaps = std::vector<Gap>(4)});
  manifest.groups.assign(geometry.max_regions() / 2, {1, manifest.shape, {{}, {}}});
  return manifest;
}

void check_accepted(const CreateOptions& options, const std::vector<uint64_t>& sizes,
                    const CreateReport& report) {
  const Geometry geometry = *choose_geometry(options, sizes);
  EXPECT_LE(geometry.regions_to_use(sizes[0]) * sizes.size(), geometry.max_regions());
  EXPECT_GE(report.growth_limit, std::max(report.size, options.growth_limit));
  const RegionCounts grown =
      share_regions(RegionCounts(sizes.size(), geometry.regions_to_use(sizes[0])),
                    RegionCounts(sizes.size(), geometry.max_regions()), geometry.max_regions());
  EXPECT_EQ(volume_capacity(geometry, StripeLayout(geometry, options.shape), grown, 0),
            report.growth_limit);
  // It ends the process if the manifest does not fit.
  if (options.growth_limit == 0 && options.strip_size == 4 * kKiB) {
    encode_manifest({}, geometry, fullest_manifest(geometry, sizes.size()));
  }
}

TEST(Sizing, WhatCreateAcceptsFitsTheManifestUpToItsGrowthLimit) {
  unsigned accepted = 0;
  for (const unsigned members : {2, 12, 60, 250}) {
    for (const uint64_t size : {64 * kMiB, 16 * kGiB, 20480 * kGiB}) {
      for (const uint64_t strip : {4 * kKiB, 256 * kKiB}) {
        for (const uint64_t limit : {uint64_t{0}, size * members * 50}) {
          SCOPED_TRACE(fmt::format("{} of {}, strips {}, limit {}", members, size, strip, limit));
          const CreateOptions options{.name = "t",
                                      .shape = {CodeKind::rs, std::min(members - 1, 100U), 1},
                                      .growth_limit = limit,
                                      .strip_size = strip};
          const std::vector<uint64_t> sizes(members, size);
          const Result<CreateReport> report = plan_array(options, sizes);
          EXPECT_TRUE(report || strip == 4 * kKiB || size == 64 * kMiB || limit > (kGiB << 24));
          if (!report) continue;
          ++accepted;
          check_accepted(options, sizes, *report);
        }
      }
    }
  }
  EXPECT_GT(accepted, 24U);
}

// Gives every region to a group, and each group one stripe that exists in the map alone.
Task<size_t> fill_groups(Machine& machine, uint64_t first_stripe) {
  std::vector<DriveRef> drives;
  for (const Candidate& member : machine.candidates()) {
    drives.push_back(std::make_shared<Drive>(machine.clock, member, std::chrono::minutes(1)));
  }
  Signal wake(machine.clock);
  const LoadOptions options{.memory = ArrayOptions().memory};
  const Result<Loaded> loaded = co_await load_store(machine.clock, wake, options, drives);
  Store& store = *loaded->store;
  store.roster.request_epoch();
  uint64_t stripe = first_stripe;
  for (size_t pair = 0; pair < drives.size(); pair += 2) {
    const std::vector seats = {static_cast<SeatId>(pair), static_cast<SeatId>(pair + 1)};
    for (; store.space.free_regions(seats[0]) > 0; ++stripe) {
      const LeafRef leaf = co_await store.map.leaf(stripe);
      const Group& group = store.space.add_group(store.manifest.shape, seats);
      const SlotId last = make_slot(group.id, group.layout->slots_per_group - 1);
      store.map.set(leaf, stripe, {store.space.take(last).id(), 0, stripe});
    }
  }
  const Status saved = co_await store.journal.checkpoint();
  EXPECT_TRUE(saved);
  for (const DriveRef& drive : drives) drive->close();
  co_return store.space.groups().size();
}

TEST(Sizing, AnArrayOnLargeMembersWorksWithEveryGroupInUse) {
  Rig rig({.shape = {CodeKind::rs, 1, 1},
           .size = std::nullopt,
           .strip_size = 16 * kKiB,
           .member_size = 20480 * kGiB,
           .extra_members = 22});
  ASSERT_TRUE(rig.machine.stop());
  const size_t groups = rig.machine.clock.run("filling", fill_groups(rig.machine, kMiB));
  EXPECT_GT(groups, 20000U);
  ASSERT_TRUE(rig.machine.start());
  const ArrayStatus full = rig.engine().status();
  EXPECT_EQ(full.state, ArrayState::healthy);
  EXPECT_EQ(full.volume.used, groups * full.stripe_size);

  Buffer written = Buffer::allocate(kMiB);
  rig.machine.clock.fill_random(written.span());
  const ByteRange end{full.volume.size - kMiB, kMiB};
  ASSERT_TRUE(rig.machine.clock.run("write", rig.machine.volume().write(end.offset, written)));
  rig.restart();
  const Result<Buffers> read = rig.machine.clock.run("read", rig.machine.volume().read(end));
  ASSERT_TRUE(read);
  const Buffer found = Buffer::allocate(kMiB);
  gather(*read, found.data());
  EXPECT_TRUE(std::ranges::equal(found.span(), written.span()));
}

TEST(Sizing, ASeatThatGrewFirstGivesBackWhatIsMoreThanItsShare) {
  Rig rig({.shape = {CodeKind::rs, 2, 1}, .size = 4 * kMiB, .member_size = kGiB});
  rig.run({.writes = true});
  const Geometry geometry = Editor(rig.machine).label().geometry;
  for (MemberId id = 0; id < 3; ++id) {
    Disk& large = rig.machine.new_disk(1024 * kGiB);
    const Candidate candidate{large.path, *large.open()};
    ASSERT_TRUE(
        rig.machine.clock.run("replace", rig.engine().replace(rig.id_of(id), candidate, false)));
    rig.wait_for_jobs();
    ASSERT_TRUE(rig.machine.clock.run("grow", rig.engine().use_grown_members()));
  }
  const CreateOptions options{.shape = {CodeKind::rs, 2, 1}};
  EXPECT_EQ(rig.engine().status().max_size, growth_limit_of(geometry, options, 3));
  EXPECT_GT(rig.engine().status().max_size, 30 * kGiB);
  rig.run({});
}

}  // namespace
}  // namespace nmraid::sim
