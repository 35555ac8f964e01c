#include "devices/claim.h"

#include <map>

#include "base/checksum.h"
#include "base/size.h"
#include "unit/io/scratch.h"

namespace nmraid::test {
namespace {

using namespace std::chrono_literals;

// Time passes only when nothing else is left to do.
class FakeTime final : public Runtime {
 public:
  Duration now() const override { return now_; }
  uint64_t unix_seconds() const override { return 0; }
  void post(Callback callback) override { after(0s, std::move(callback)); }
  TimerId after(Duration delay, Callback callback) override {
    timers_.emplace(std::pair(now_ + delay, ++last_), std::move(callback));
    return last_;
  }
  void cancel(TimerId timer) override {
    std::erase_if(timers_, [timer](const auto& entry) { return entry.first.second == timer; });
  }
  unsigned threads() const override { return 1; }
  void offload(Callback work, Callback done) override {
    work();
    post(std::move(done));
  }
  // Not seeded: tokens name sockets that the whole machine shares.
  void fill_random(std::span<uint8_t> bytes) override {
    std::random_device random;
    std::ranges::generate(bytes, [&random] { return static_cast<uint8_t>(random()); });
  }

  template <typename T>
  T run(Task<T> task) {
    bool done = false;
    spawn(watch(task, done));
    while (!done && !timers_.empty()) {
      auto timer = timers_.extract(timers_.begin());
      now_ = timer.key().first;
      timer.mapped()();
    }
    require(done, "the task ends");
    return task.await_resume();
  }

 private:
  // Awaits the task but leaves its result in it.
  template <typename T>
  static Task<> watch(Task<T>& task, bool& done) {
    struct Ended {
      bool await_ready() const { return task->await_ready(); }
      void await_suspend(std::coroutine_handle<> waiter) const { task->await_suspend(waiter); }
      void await_resume() const {}
      Task<T>* task;
    };
    const Ended ended{&task};
    co_await ended;
    done = true;
  }

  Duration now_{};
  TimerId last_ = 0;
  std::map<std::pair<Duration, TimerId>, Callback> timers_;
};

constexpr uint64_t kOffset = kBlockSize;
constexpr uint64_t kHere = 1;
constexpr uint64_t kElsewhere = 2;

struct Disk {
  Buffer bytes = Buffer::zeroed(2 * kBlockSize);
  unsigned writes = 0;
};

// One connection to a disk. A request takes effect after a delay.
struct Link final : Device {
  Link(Runtime& time, Disk& target) : runtime(&time), disk(&target) {}

  uint64_t size() const override { return disk->bytes.size(); }
  uint32_t sector_size() const override { return 512; }
  bool remote() const override { return true; }
  void close() override { read_error = write_error = ENODEV; }
  void submit(const IoRequest& request, Completion done) override {
    runtime->after(request.offset == 0 ? data_delay : claim_delay, [this, request, done] {
      if (request.kind == IoKind::flush) return done(0);
      const bool write = request.kind == IoKind::write;
      if (const int error = write ? write_error : read_error) return done(error);
      uint8_t* place = disk->bytes.data() + request.offset;
      if (write) {
        gather(request.buffers, place);
        ++disk->writes;
      } else {
        std::copy_n(place, kBlockSize, request.buffers.front().data());
      }
      done(0);
    });
  }

  Runtime* runtime;
  Disk* disk;
  Duration data_delay = 1ms;
  Duration claim_delay = 1ms;
  int read_error = 0;
  int write_error = 0;
};

class Claim : public testing::Test {
 protected:
  void TearDown() override {
    wait(60s);
    const Duration start = time.now();
    time.run(closing->wait(60s));
    EXPECT_EQ(time.now(), start) << "a lease outlived its device";
  }

  Result<std::shared_ptr<Device>> open(uint64_t host) {
    link = std::make_shared<Link>(time, disk);
    return time.run(guard_with_claim(time, link, {"disk", kOffset, host}, closing));
  }
  int write(Device& device, uint64_t seed = 1) {
    return time.run(perform(time, device, {IoKind::write, 0, {random_bytes(kBlockSize, seed)}}));
  }
  void wait(Duration span) { time.run(sleep_for(time, span)); }
  ClaimRecord stored() const { return decode_claim(disk.bytes.span().subspan(kOffset)).value(); }
  void plant(const ClaimRecord& record) {
    gather({encode_claim(record)}, disk.bytes.data() + kOffset);
  }

  FakeTime time;
  Disk disk;
  std::shared_ptr<Link> link;
  std::shared_ptr<ClosingDevices> closing = std::make_shared<ClosingDevices>(time);
};

TEST_F(Claim, HasTheDocumentedBytes) {
  const ClaimRecord record{.token = {9}, .beat = 0x0102, .host = 3, .pid = 4, .held = true};
  const Buffer block = encode_claim(record);
  std::array<uint8_t, kBlockSize> expected{'N', 'M', 'R', 'C', 'L', 'A', 'I', 'M', 9};
  expected[24] = 2;
  expected[25] = expected[48] = 1;
  expected[32] = 3;
  expected[40] = 4;
  const uint64_t hash = hash64({expected.data(), 56});
  for (size_t i = 0; i < 8; ++i) expected.at(56 + i) = static_cast<uint8_t>(hash >> (8 * i));
  EXPECT_TRUE(same(block.span(), expected));
  EXPECT_EQ(decode_claim(expected), record);
  for (size_t i = 0; i < 64; ++i) {
    expected.at(i) ^= 1;
    EXPECT_FALSE(decode_claim(expected)) << i;
    expected.at(i) ^= 1;
  }
}

TEST_F(Claim, WritesNothingToADeviceThatIsOnlyRead) {
  const auto device = *open(kHere);
  EXPECT_EQ(time.run(perform(time, *device, {IoKind::read, 0, {Buffer::allocate(kBlockSize)}})), 0);
  wait(10s);
  device->close();
  wait(10s);
  EXPECT_EQ(disk.writes, 0U);
}

TEST_F(Claim, ThatIsNearlyDueIsRenewedAfterAFlush) {
  const auto device = *open(kHere);
  ASSERT_EQ(write(*device), 0);
  const uint64_t first = stored().beat;
  for (const uint64_t renewals : {0, 1}) {
    wait(380ms);
    ASSERT_EQ(time.run(perform(time, *device, {IoKind::flush, 0, {}})), 0);
    wait(10ms);
    EXPECT_EQ(stored().beat, first + renewals);
  }
}

TEST_F(Claim, KeepsOthersOutUntilItIsReleased) {
  const auto device = *open(kHere);
  EXPECT_EQ(write(*device), 0);
  wait(60s);
  EXPECT_EQ(open(kHere).error().code, Errc::busy);
  EXPECT_EQ(open(kElsewhere).error().code, Errc::busy);
  device->close();
  const Duration start = time.now();
  EXPECT_TRUE(open(kElsewhere));
  EXPECT_LT(time.now() - start, 1s);
}

TEST_F(Claim, OfACrashedDaemonLapsesAtOnceOnItsHostAndSoonElsewhere) {
  plant({.token = {1}, .host = kHere, .held = true});
  EXPECT_TRUE(open(kHere));
  EXPECT_LT(time.now(), 10ms);
  const auto device = open(kElsewhere);
  ASSERT_TRUE(device);
  EXPECT_GE(time.now(), 5s);
  EXPECT_LT(time.now(), 6s);
  EXPECT_EQ(write(**device), 0);
}

TEST_F(Claim, ThatLapsedIsReadAgainBeforeAWrite) {
  const auto first = *open(kHere);
  EXPECT_EQ(write(*first, 1), 0);
  link->claim_delay = 20s;
  auto second = *open(kElsewhere);
  EXPECT_EQ(write(*second, 2), 0);
  second->close();
  EXPECT_EQ(write(*first, 3), ENOTCONN);
  EXPECT_TRUE(same(disk.bytes.span().first(kBlockSize), random_bytes(kBlockSize, 2).span()));
  EXPECT_EQ(stored().host, kElsewhere);
}

TEST_F(Claim, GoesToOneOfTwoThatWriteAtOnce) {
  const std::array devices = {*open(kHere), *open(kElsewhere)};
  std::vector<int> errors;
  for (const auto& device : devices) {
    device->submit({IoKind::write, 0, {Buffer::zeroed(kBlockSize)}},
                   [&](int error) { errors.push_back(error); });
  }
  wait(1s);
  std::ranges::sort(errors);
  EXPECT_EQ(errors, (std::vector{0, ENOTCONN}));
}

TEST_F(Claim, IsHeldWhileAWriteHangs) {
  const auto device = *open(kHere);
  EXPECT_EQ(write(*device), 0);
  link->data_delay = 30s;
  device->submit({IoKind::write, 0, {Buffer::zeroed(kBlockSize)}}, [](int) {});
  device->close();
  EXPECT_EQ(open(kElsewhere).error().code, Errc::busy);
  wait(30s);
  EXPECT_FALSE(stored().held);
}

TEST_F(Claim, BearsSlownessABadSectorAndAFullDisk) {
  const auto device = *open(kHere);
  link->write_error = ENOSPC;
  EXPECT_EQ(write(*device), ENOSPC);
  link->write_error = 0;
  link->read_error = EIO;
  link->claim_delay = 4s;
  EXPECT_EQ(write(*device), 0);
  EXPECT_TRUE(stored().held);
}

}  // namespace
}  // namespace nmraid::test
