// Which drives are the array, decided from what they say of themselves.

#include "array/pool/members/election.h"

#include <gtest/gtest.h>

#include <cerrno>
#include <set>

#include "base/log.h"
#include "sim/clock.h"
#include "unit/seed.h"

namespace nmraid {
namespace {

using Paths = std::set<std::string>;

// Only tells its serial number.
class NumberedDisk final : public Device {
 public:
  explicit NumberedDisk(std::string serial) : serial_(std::move(serial)) {}

  uint64_t size() const override { return kMiB; }
  uint32_t sector_size() const override { return kBlockSize; }
  bool remote() const override { return false; }
  DiskIdentity identity() const override { return {.serial = serial_}; }
  void submit(const IoRequest& /*request*/, Completion done) override { done(EIO); }
  void close() override {}

 private:
  std::string serial_;
};

// The array "tank" has the members 0 to 3.
class ElectionTest : public testing::Test {
 protected:
  ElectionTest() { set_log_level(LogLevel::error); }

  // Epoch 1 ended at generation 10, and every other epoch descends from it alone.
  static Manifest manifest_at(uint64_t epoch, uint64_t generation) {
    Manifest manifest{.epoch = epoch, .epoch_id = 100 + epoch, .generation = generation};
    if (epoch > 1) manifest.ancestors = {{101, 10}};
    for (uint8_t id = 0; id < 4; ++id) {
      manifest.seats.push_back({id, 1});
      manifest.members.push_back({.id = id, .seat = id, .uuid = {id, 1}});
    }
    return manifest;
  }

  Survey& add(const std::string& name, uint8_t member, std::optional<Manifest> manifest) {
    Survey& survey = surveys.emplace_back();
    survey.drive = std::make_shared<Drive>(
        clock_, Candidate{name, std::make_shared<NumberedDisk>(name)}, std::chrono::seconds(1));
    survey.label = {.array = {7}, .member = {member, 1}, .name = "tank"};
    survey.manifest = std::move(manifest);
    return survey;
  }

  Paths elected(const Wanted& wanted = {}) const {
    const Result<Election> election = elect(surveys, wanted);
    if (!election) return {"refused: " + election.error().message};
    Paths paths;
    for (const Survey& survey : election->members) paths.insert(survey.drive->path());
    return paths;
  }

  std::string refusal(const Wanted& wanted = {}) const {
    const Result<Election> election = elect(surveys, wanted);
    return election ? "accepted" : election.error().message;
  }

  // One letter for each member: Here, Absent, Failed earlier, or a Spare that is here.
  bool quorum_of(std::string_view letters) {
    std::vector<MemberRef> members;
    for (const char letter : letters) {
      const MemberRef& member = members.emplace_back(std::make_shared<Member>());
      member->seat = letter == 'S' ? kNoSeat : 0;
      member->presence = letter == 'F' ? Presence::failed : Presence::active;
      if (letter == 'H' || letter == 'S') member->drive = add("any", 0, {}).drive;
    }
    return has_quorum(members);
  }

 private:
  sim::Clock clock_{sim::Random(1)};

 protected:
  std::vector<Survey> surveys;
};

TEST_F(ElectionTest, TheNewestManifestAndTheBestCopyWinInAnyOrder) {
  add("a", 0, manifest_at(2, 12));
  add("b", 1, manifest_at(2, 13)).epoch_claim = {3, {103}};
  add("old copy of b", 1, manifest_at(2, 11));
  add("blank copy of b", 1, {});
  add("c, away since epoch 1", 2, manifest_at(1, 10));
  add("another array's", 3, manifest_at(9, 99)).label.array = {8};
  sim::Random random(test_seed());
  for (int round = 0; round < 30; ++round) {
    random.shuffle(surveys);
    ASSERT_EQ(elected(), (Paths{"a", "b", "c, away since epoch 1"}));
    const Result<Election> election = elect(surveys, {});
    EXPECT_EQ(election->manifest.generation, 13U);
    EXPECT_EQ(election->epoch_claim.epoch, 3U);
    EXPECT_EQ(election->epoch_claim.epoch_ids, std::vector<uint64_t>{103});
  }
}

TEST_F(ElectionTest, OfTwinsTheDiskThatThisHostKnowsIsTakenUnlessTheOtherHasRunSince) {
  const std::string member = to_string(add("one", 0, manifest_at(1, 10)).label.member);
  add("two", 0, manifest_at(1, 10));
  const auto knowing = [&](const std::string& serial, uint64_t epoch) {
    const HostRecord host{{epoch, {member}}, {{member, {.serial = serial}}}};
    return Wanted{.recall = [host](const std::string&) { return HostRecord(host); }};
  };
  EXPECT_EQ(elected(knowing("one", 1)), Paths{"one"});
  EXPECT_EQ(elected(knowing("two", 1)), Paths{"two"});
  surveys[1].manifest = manifest_at(2, 12);
  for (const char* serial : {"one", ""}) {
    EXPECT_NE(refusal(knowing(serial, 1)).find("left it: one."), std::string::npos);
  }
  EXPECT_EQ(elected(knowing("two", 1)), Paths{"two"});
  EXPECT_EQ(elected(knowing("", 2)), Paths{"two"});
}

TEST_F(ElectionTest, TwoArraysAreToldApartByNameOrUuidAndNeverByChance) {
  add("tank's", 0, manifest_at(1, 10));
  Label& other = add("pool's", 0, manifest_at(1, 10)).label;
  other.array = {8};
  other.name = "pool";
  EXPECT_NE(refusal().find("different arrays"), std::string::npos);
  EXPECT_EQ(elected({.name = "tank"}), Paths{"tank's"});
  EXPECT_EQ(elected({.uuid = to_string(other.array)}), Paths{"pool's"});
  EXPECT_NE(refusal({.name = "third"}).find("found no member"), std::string::npos);
}

TEST_F(ElectionTest, HalvesThatWereWrittenApartAreRefused) {
  add("left", 0, manifest_at(2, 15));
  add("right", 2, manifest_at(3, 12));
  EXPECT_NE(refusal().find("One part is right; the other is left."), std::string::npos);
}

TEST_F(ElectionTest, LabelsAloneAreNoArray) {
  add("a", 0, {});
  EXPECT_NE(refusal().find("manifest"), std::string::npos);
}

TEST_F(ElectionTest, AReplacedMemberIsOnlyReadFrom) {
  Manifest newest = manifest_at(2, 20);
  newest.members[1].uuid = {9, 1};
  add("a", 0, newest);
  add("former", 1, manifest_at(1, 10));
  EXPECT_EQ(elected(), Paths{"a"});
  const Result<Election> election = elect(surveys, {.only_to_read = true});
  ASSERT_EQ(election->members.size(), 2U);
  const MemberRecord* former = election->manifest.find_member({1, 1});
  EXPECT_EQ(former->presence, Presence::missing);
  EXPECT_EQ(former->gaps, std::vector{Gap::everything()});
}

TEST_F(ElectionTest, AQuorumIsMoreThanHalfOrHalfWithTheFirst) {
  for (const char* letters : {"AHH", "HHAA", "HAAH", "FHA", "HFF", "SHA"}) {
    EXPECT_TRUE(quorum_of(letters)) << letters;
  }
  for (const char* letters : {"HAA", "AAHH", "FAH", "AHSS"}) {
    EXPECT_FALSE(quorum_of(letters)) << letters;
  }
}

}  // namespace
}  // namespace nmraid
