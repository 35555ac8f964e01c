// A drive on its own, with a device whose answers the test gives.

#include <gtest/gtest.h>
#include <deque>

#include "array/pool/members/drive.h"
#include "array/pool/members/roster.h"
#include "sim/clock.h"

namespace nmraid::sim {
namespace {

using namespace std::chrono_literals;

class ScriptedDevice final : public Device {
 public:
  uint64_t size() const override { return kGiB; }
  uint32_t sector_size() const override { return 512; }
  bool remote() const override { return false; }
  bool has_fua() const override { return true; }
  DiskIdentity identity() const override { return {"model", "serial", ""}; }
  void submit(const IoRequest& request, Completion done) override {
    requests.emplace_back(request, std::move(done));
  }
  void close() override {
    while (!requests.empty()) answer(0, ENODEV);
  }

  void answer(size_t index = 0, int error = 0) {
    const Completion done = std::move(requests.at(index).second);
    requests.erase(requests.begin() + static_cast<ptrdiff_t>(index));
    done(error);
  }

  std::deque<std::pair<IoRequest, Completion>> requests;
};

class DriveTest : public testing::Test {
 protected:
  void TearDown() override { drive_->close(); }

  void submit(IoKind kind, uint64_t block, Urgency urgency = Urgency::background) {
    drive_->submit(
        {kind, block * kBlockSize, {Buffer::shared_zeros(kBlockSize)}}, Patience::wait,
        [this](int error) { answers_.push_back(error); }, urgency);
  }

  // Returns whether the device got it with FUA.
  bool append(uint64_t block) {
    drive_->submit(
        {IoKind::write, block * kBlockSize, {Buffer::shared_zeros(kBlockSize)}, 0, true},
        Patience::wait, [this](int error) { answers_.push_back(error); }, Urgency::client);
    return device_->requests.back().first.fua;
  }
  // Returns whether the device got it.
  bool flush() {
    submit(IoKind::flush, 0);
    if (device_->requests.empty()) return false;
    device_->answer();
    return true;
  }

  Clock clock_{Random(1)};
  std::shared_ptr<ScriptedDevice> device_ = std::make_shared<ScriptedDevice>();
  DriveRef drive_ = std::make_shared<Drive>(clock_, Candidate{"/d", device_}, 5s);
  std::vector<int> answers_;
};

TEST_F(DriveTest, ASlowDeviceThatAnswersSteadilyStays) {
  for (uint64_t block = 0; block < 100; ++block) submit(IoKind::write, block);
  while (!device_->requests.empty()) {
    clock_.run_for(3s);
    ASSERT_TRUE(drive_->is_open());
    device_->answer();
  }
  EXPECT_EQ(answers_, std::vector<int>(100, 0));
}

TEST_F(DriveTest, OneRequestThatHangsAmongOthersFailsIt) {
  submit(IoKind::write, 0);
  unsigned seconds = 0;
  for (; seconds < 20 && drive_->is_open(); ++seconds) {
    clock_.run_for(1s);
    if (!drive_->is_open()) break;
    submit(IoKind::write, 1);
    device_->answer(1);
  }
  EXPECT_EQ(seconds, 5);
  EXPECT_EQ(answers_.back(), ENODEV);
}

TEST_F(DriveTest, EagainIsTriedAgainUntilTheTimeout) {
  submit(IoKind::write, 0);
  device_->answer(0, EAGAIN);
  clock_.run_for(1s);
  device_->answer();
  EXPECT_EQ(answers_, std::vector{0});

  submit(IoKind::read, 0);
  for (unsigned tick = 0; tick < 100 && drive_->is_open(); ++tick) {
    device_->answer(0, EAGAIN);
    clock_.run_for(150ms);
  }
  EXPECT_FALSE(drive_->is_open());
}

TEST_F(DriveTest, AClientsReadPassesTheQueue) {
  for (uint64_t block = 0; block < 100; ++block) submit(IoKind::write, block);
  const size_t depth = device_->requests.size();
  EXPECT_LT(depth, 100);
  submit(IoKind::read, 500, Urgency::client);
  EXPECT_EQ(device_->requests.back().first.kind, IoKind::read);
  device_->answer();
  EXPECT_EQ(device_->requests.size(), depth);
}

TEST_F(DriveTest, BackgroundReadsWaitForAFlushAndWritesDoNot) {
  submit(IoKind::flush, 0);
  submit(IoKind::write, 1);
  submit(IoKind::read, 2);
  ASSERT_EQ(device_->requests.size(), 2);
  device_->answer();
  ASSERT_EQ(device_->requests.size(), 2);
  EXPECT_EQ(device_->requests.back().first.kind, IoKind::read);
}

TEST_F(DriveTest, AllBackgroundWorkWaitsForAClientsFlush) {
  submit(IoKind::read, 1, Urgency::client);
  submit(IoKind::flush, 0, Urgency::client);
  submit(IoKind::write, 2);
  submit(IoKind::read, 3, Urgency::client);
  ASSERT_EQ(device_->requests.size(), 3);
  device_->answer(2);
  device_->answer(1);
  ASSERT_EQ(device_->requests.size(), 2);
  EXPECT_EQ(device_->requests.back().first.offset, 2 * kBlockSize);
}

TEST_F(DriveTest, FuaStandsInForAFlushOnlyWhenNothingElseNeedsOne) {
  EXPECT_FALSE(append(0)) << "an earlier daemon may have left writes unflushed";
  device_->answer();
  EXPECT_TRUE(flush());

  EXPECT_TRUE(append(1));
  device_->answer();
  EXPECT_FALSE(flush());

  submit(IoKind::write, 9);
  EXPECT_FALSE(append(2));
  device_->answer();
  device_->answer();
  EXPECT_TRUE(flush());
}

TEST_F(DriveTest, AFuaWriteThatFindsNoRoomCostsNoOtherWrite) {
  flush();
  ASSERT_TRUE(append(1));
  submit(IoKind::write, 9);
  ASSERT_EQ(device_->requests.size(), 1);
  device_->answer(0, ENOSPC);
  while (!device_->requests.empty()) device_->answer();
  EXPECT_TRUE(drive_->out_of_space());
  EXPECT_TRUE(flush());

  clock_.run_for(1500ms);
  device_->answer();
  EXPECT_EQ(answers_, std::vector<int>(4, 0));
  EXPECT_TRUE(flush()) << "it was sent again as a plain write";
}

TEST_F(DriveTest, OnlyAProbeThatFollowsAWriteVouchesForAFullDrive) {
  submit(IoKind::read, 0);
  device_->answer(0, EIO);
  submit(IoKind::write, 1);
  device_->answer(1, ENOSPC);
  device_->answer();
  EXPECT_FALSE(drive_->out_of_space());
  while (!device_->requests.empty()) device_->answer(0, EIO);
  EXPECT_FALSE(drive_->is_open());
}

TEST_F(DriveTest, ThatHasNoLinkYetKeepsTheOneRememberedForItsSerialNumber) {
  const Context context{clock_, {}, MemoryPlan(kGiB), {}};
  Roster roster(context, {});
  for (const std::string serial : {"serial", "another"}) {
    const auto member = std::make_shared<Member>();
    roster.set_disk(*member, {"model", serial, "/dev/disk/by-id/old"});
    roster.attach(member, drive_);
    EXPECT_EQ(member->disk.by_id, serial == "serial" ? "/dev/disk/by-id/old" : "");
  }
}

TEST_F(DriveTest, AWriteWaitsForADiscardOfItsRangeAlsoWhenAClientWaitsForIt) {
  for (const Urgency urgency : {Urgency::background, Urgency::client}) {
    drive_->submit({IoKind::discard, 0, {}, 4 * kBlockSize}, Patience::wait, [](int) {});
    submit(IoKind::write, 4, urgency);
    submit(IoKind::write, 2, urgency);
    ASSERT_EQ(device_->requests.size(), 2);
    device_->answer(1);
    ASSERT_EQ(device_->requests.size(), 1);
    device_->answer();
    EXPECT_EQ(device_->requests.at(0).first.offset, 2 * kBlockSize);
    device_->answer();
  }
}

TEST_F(DriveTest, ThatHangsAfterItWasFullNoLongerCountsAsFull) {
  submit(IoKind::write, 1);
  device_->answer(0, ENOSPC);
  device_->answer();
  ASSERT_TRUE(drive_->out_of_space());
  clock_.run_for(3s);
  EXPECT_TRUE(drive_->is_open());
  EXPECT_FALSE(drive_->out_of_space());
}

}  // namespace
}  // namespace nmraid::sim
