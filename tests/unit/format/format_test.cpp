#include <gtest/gtest.h>

#include <cstring>
#include <set>

#include "base/checksum.h"
#include "format/commit.h"
#include "format/label.h"
#include "format/manifest.h"
#include "format/wire.h"

namespace nmraid {
namespace {

constexpr Uuid kArray = {1, 2, 3};
constexpr Geometry kGeometry = {256, 64, 64, 256, 512, 1040};

Manifest sample_manifest() {
  Manifest manifest{.epoch = 3, .epoch_id = 77, .generation = 9, .size = 8 * kMiB};
  manifest.shape = {CodeKind::rs, 2, 1};
  for (uint8_t id = 0; id < 3; ++id) {
    manifest.seats.push_back({id, 10});
    manifest.members.push_back({.id = id, .seat = id, .uuid = {id}, .path = "/dev/a\n\xff"});
  }
  manifest.members[1].gaps = {{5, 6, true}};
  manifest.lost = {{4096, 8192}};
  return manifest;
}

std::optional<Manifest> round_trip(const Manifest& manifest) {
  return decode_manifest(kArray, kGeometry, encode_manifest(kArray, kGeometry, manifest));
}

TEST(Size, ReadsWhatPeopleWrite) {
  EXPECT_EQ(*parse_size("4096"), 4096U);
  EXPECT_EQ(*parse_size("512m"), 512 * kMiB);
  EXPECT_EQ(*parse_size("1.5T"), 1536 * kGiB);
  EXPECT_EQ(*parse_size("10GiB"), 10 * kGiB);
  EXPECT_EQ(*parse_size("9007199254740993"), 9007199254740993U);
  for (const char* bad : {"", "M", "-1", "1.5", "1..5G", "1X", "1e3", "8E", "0x10", "1 G B"}) {
    EXPECT_FALSE(parse_size(bad)) << bad;
  }
}

TEST(Checksum, IsXxh3) {
  EXPECT_EQ(hash64({}), 0x2d06800538d394c2U);
}

TEST(Page, FailsForAnyFlippedBit) {
  const Buffer page = seal_pages({PageKind::leaf, kArray, 5, 6}, to_wire(uint64_t{42}));
  EXPECT_EQ(open_page(page), (PageHeader{PageKind::leaf, kArray, 5, 6}));
  for (size_t bit = 0; bit < kBlockSize * 8; ++bit) {
    page.data()[bit / 8] ^= static_cast<uint8_t>(1U << bit % 8);
    ASSERT_FALSE(open_page(page)) << bit;
    page.data()[bit / 8] ^= static_cast<uint8_t>(1U << bit % 8);
  }
}

TEST(Label, ComesBack) {
  Label label{kArray, {9}, "tank", 1234, kGeometry, kNewestFormat, 0, 7};
  EXPECT_EQ(*decode_label(encode_label(label, 320)), label);
  EXPECT_EQ(recorded_place(encode_label(label, 320)), 320U);
  label.version = kFirstFormat;
  EXPECT_EQ(*decode_label(encode_label(label, 320)), label);
  EXPECT_EQ(recorded_place(encode_label(label, 320)), std::nullopt);
  EXPECT_EQ(decode_label(Buffer::zeroed(kBlockSize)).error().code, Errc::not_found);
}

TEST(Label, OfALaterReleaseIsRefused) {
  for (const auto& [version, features] : {std::pair{4U, 0UL}, std::pair{1U, 1UL},
                                          std::pair{2U, 1UL << 40}, std::pair{3U, 1UL << 40}}) {
    const auto label =
        decode_label(seal_pages({PageKind::label, kArray}, to_wire(version, features)));
    ASSERT_FALSE(label);
    EXPECT_EQ(label.error().code, Errc::unsupported);
    EXPECT_NE(label.error().message.find("upgrade"), std::string::npos);
  }
}

TEST(Manifest, ComesBack) {
  const auto manifest = round_trip(sample_manifest());
  ASSERT_TRUE(manifest);
  EXPECT_EQ(manifest->members[1].gaps, sample_manifest().members[1].gaps);
  EXPECT_EQ(manifest->members[2].path, "/dev/a\n\xff");
  EXPECT_EQ(manifest->lost, sample_manifest().lost);
}

TEST(Manifest, KeepsItsSections) {
  Manifest manifest = sample_manifest();
  manifest.members[1].health = {40, 1000, 2, 2000, MemberDamage::found, ScrubVerdict::damaged};
  manifest.members[2].succession = {.spare_afterwards = true, .kept = true};
  manifest.jobs.rebuild_paused = true;
  const auto decoded = round_trip(manifest);
  ASSERT_TRUE(decoded);
  EXPECT_EQ(decoded->members[1].health, manifest.members[1].health);
  EXPECT_EQ(decoded->members[2].succession, manifest.members[2].succession);
  EXPECT_TRUE(decoded->jobs.rebuild_paused);
}

TEST(Manifest, SkipsUnknownSectionsAndRefusesShortOnes) {
  const Buffer stored = encode_manifest(kArray, kGeometry, sample_manifest());
  const auto with_section = [&](uint8_t tag) {
    std::vector<uint8_t> contents = record_contents({stored});
    for (const uint8_t byte : std::array<uint8_t, 7>{tag, 0, 1, 0, 0, 0, 9})
      contents.push_back(byte);
    const PageHeader header{PageKind::manifest, kArray, 0, hash64(contents)};
    return decode_manifest(kArray, kGeometry, seal_record(header, contents));
  };
  EXPECT_TRUE(with_section(99));
  EXPECT_FALSE(with_section(1));
}

TEST(Manifest, ThatMakesNoSenseIsRefused) {
  const std::vector<void (*)(Manifest&)> faults = {
      [](Manifest& manifest) { manifest.shape.data = 0; },
      [](Manifest& manifest) { manifest.shape.kind = static_cast<CodeKind>(9); },
      [](Manifest& manifest) { manifest.shape.parity = 2; },
      [](Manifest& manifest) { manifest.size = kGeometry.max_size() + kBlockSize; },
      [](Manifest& manifest) { manifest.members[0].seat = 7; },
      [](Manifest& manifest) { manifest.members[0].uuid = manifest.members[1].uuid; },
      [](Manifest& manifest) { manifest.seats[0].regions = UINT32_MAX; },
      [](Manifest& manifest) { manifest.lost[0].length = UINT64_MAX - 4095; },
      [](Manifest& manifest) { manifest.checkpoint.roots = {{1, 2}}; }};
  for (size_t i = 0; i < faults.size(); ++i) {
    Manifest manifest = sample_manifest();
    faults[i](manifest);
    EXPECT_FALSE(round_trip(manifest)) << "fault " << i;
  }
}

TEST(Manifest, FitsItsAreaAtEveryLimit) {
  Manifest manifest = sample_manifest();
  manifest.ancestors.resize(Manifest::kMaxAncestors);
  manifest.lost.resize(Manifest::kMaxLostRanges);
  manifest.groups.assign(kGeometry.max_regions() / 2, {1, manifest.shape, {{}, {}}});
  for (uint16_t id = 3; id < Manifest::kMaxMembers; ++id) {
    manifest.seats.push_back({id, 1});
    manifest.members.push_back({.id = id, .seat = id, .path = std::string(4096, 'p')});
    std::memcpy(manifest.members.back().uuid.data(), &id, sizeof id);
    manifest.members.back().gaps.resize(8);
  }
  EXPECT_TRUE(round_trip(manifest));
}

TEST(Commit, IsNoLargerThanTheJournalExpects) {
  const StripeLayout layout(kGeometry, {CodeKind::rs, 4, 2});
  StripeChange patch{7, make_slot(1, 2), 0, Table::empty(layout), {{1, 2}, {3, 4}}};
  patch.table_hash = patch.table.hash(7);
  const StripeChange placed{8, make_slot(1, 3), 99};
  const GroupRecord group{1, layout.shape, std::vector<Region>(6)};
  const Buffer page = encode_commit(kArray, 1000, 4, {12, {group}, {patch, placed}}, 2);
  EXPECT_EQ(record_contents({page}).size(),
            kEmptyCommitSize + encoded_size(patch, 2, 6) + encoded_size(placed, 0, 6));
  EXPECT_EQ(commit_of_page(page, kArray, 1000, 4), 12U);
  EXPECT_FALSE(commit_of_page(page, kArray, 1000, 5));
  EXPECT_EQ(decode_commit(kGeometry, {page}, 2)->changes[0].table, patch.table);
}

TEST(Map, PagesHavePlacesOfTheirOwn) {
  for (const uint64_t blocks : {4U, 64U, 1013U, 1014U, 1016U, 1018U, 5000U}) {
    std::set<uint64_t> places;
    const uint64_t leaves = leaves_that_fit(blocks);
    for (uint64_t leaf = 0; leaf < leaves; ++leaf) {
      for (const unsigned side : {0U, 1U}) {
        places.insert(leaf_block(leaf, side));
        places.insert(directory_block(leaf / kDirectoryEntries, side));
      }
    }
    EXPECT_EQ(places.size(), 2 * (leaves + divide_up(leaves, kDirectoryEntries)));
    EXPECT_LT(*places.rbegin(), blocks);
    EXPECT_GE(leaf_block(leaves, 1), blocks);
  }
}

TEST(Table, OutlastsAllParityMembersAndOneSector) {
  for (const auto& [data, parity] : {std::pair{1U, 1U}, {4U, 2U}, {17U, 3U}, {127U, 129U}}) {
    Geometry geometry = kGeometry;
    geometry.stripe_blocks = data * 64;
    const StripeLayout layout(geometry, {CodeKind::rs, data, parity});
    std::vector<std::multiset<uint32_t>> holders(layout.table_pages);
    for (uint32_t strip = 0; strip < layout.width(); ++strip) {
      for (uint32_t i = 0; i < layout.table_blocks; ++i) {
        holders[layout.table_page_at(strip, i)].insert(strip);
      }
    }
    for (const auto& strips : holders) {
      EXPECT_GE(strips.size() - parity * strips.count(*strips.begin()), 2U)
          << data << "+" << parity;
    }
  }
}

}  // namespace
}  // namespace nmraid
