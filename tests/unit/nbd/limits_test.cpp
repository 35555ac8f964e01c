#include "nbd/budget.h"
#include "unit/nbd/test_server.h"

namespace nmraid::test {
namespace {

using namespace std::chrono_literals;
using nbd::Command;
using nbd::Failure;
using Reply = RawClient::Reply;

class Limits : public ServerTest {
 protected:
  Limits() {
    options.memory = kMiB;
    options.drain_timeout = 50ms;
  }
};
ON_BOTH_BACKENDS(Limits);

TEST_P(Limits, TheLargestRequestsFitTheSmallestBudget) {
  start();
  expect_round_trip(connect(true), 100, 64 * kMiB);
  EXPECT_EQ(volume.unaligned_edges, 2U) << "a block was written in two parts";
  expect_round_trip(connect(false), 4096, 64 * kMiB);
}

TEST_P(Limits, AnErrorInTheMiddleOfALongRequestKeepsTheConnection) {
  start();
  volume.failing = 2 * kMiB;
  const Buffer buffer = Buffer::zeroed(4 * kMiB);
  for (const bool structured : {false, true}) {
    const Client client = connect(structured);
    EXPECT_EQ(error_of(nbd_pread(client.get(), buffer.data(), buffer.size(), 0, 0)), EIO);
    EXPECT_EQ(error_of(nbd_pwrite(client.get(), buffer.data(), buffer.size(), 0, 0)), EIO);
    expect_round_trip(client, 0, kMiB);
  }
}

TEST_P(Limits, ClientsThatStallHoldUpNobodyElse) {
  start();
  std::vector<RawClient> stalled;
  for (unsigned i = 0; i < 8; ++i) {
    const RawClient& client = stalled.emplace_back(connect_raw());
    if (i % 2 == 0) client.request(Command::write, 0, 0, 32 * kMiB);
    for (unsigned n = 0; i % 2 == 1 && n < 100; ++n)
      client.request(Command::read, n, 0, 256 * kKiB);
  }
  expect_round_trip(connect(true), 0, 4 * kMiB);
  expect_round_trip(connect(false), 0, 4 * kMiB);
  stop();
  EXPECT_LT(final_stats.bytes_read, 32 * kMiB) << "replies piled up";
}

TEST_P(Limits, ASlowVolumePushesBack) {
  start();
  volume.held = 0;
  std::vector<RawClient> clients;
  for (unsigned i = 0; i < 4; ++i) {
    const RawClient& client = clients.emplace_back(connect_raw());
    for (unsigned n = 0; n < 50; ++n) client.request(Command::read, n, 0, 64 * kKiB);
  }
  const uint64_t bound = kMiB + 4 * nbd::Allowance::kPrivate;
  wait_until([&] { return volume.bytes_waiting >= bound; });
  expect_round_trip(connect(), kMiB, kMiB);
  EXPECT_EQ(volume.bytes_waiting, bound);
  volume.held = MemoryVolume::kNowhere;
}

TEST_P(Limits, WritesThatWaitKeepTheirBytesWhileMoreArrive) {
  start();
  const RawClient client = connect_raw();
  volume.held = 0;
  const auto send_write = [&](uint64_t cookie, uint64_t offset, const Buffer& data) {
    nbd::Message message;
    message.add(nbd::kRequestMagic, uint16_t{0}, Command::write, cookie, offset,
                static_cast<uint32_t>(data.size()));
    message.bytes.insert(message.bytes.end(), data.data(), data.data() + data.size());
    client.send(message.bytes);
  };
  // The first is the longest, so its last bytes show whatever the order in which they land.
  const Buffer waiting = random_bytes(kBlockSize, 1);
  for (uint64_t cookie = 1; cookie < 20; cookie += 2) {
    send_write(cookie, 0, waiting.slice(0, kBlockSize - cookie));
    send_write(cookie + 1, kMiB, random_bytes(3 * kBlockSize, cookie + 1));
    EXPECT_EQ(client.reply(), (Reply{Failure::none, cookie + 1}));
  }
  volume.held = MemoryVolume::kNowhere;
  for (unsigned i = 0; i < 10; ++i) EXPECT_EQ(client.reply().value().failure, Failure::none);
  client.request(Command::read, 0, 0, kBlockSize - 1);
  EXPECT_EQ(client.reply(), (Reply{Failure::none, 0}));
  EXPECT_TRUE(same(client.receive(kBlockSize - 1), waiting.span().first(kBlockSize - 1)));
}

TEST_P(Limits, OversizedMessagesAreRefusedUnread) {
  start();
  const RawClient client = connect_raw();
  client.request(Command::read, 1, 0, 64 * kMiB + 1);
  EXPECT_EQ(client.reply(), (Reply{Failure::invalid, 1}));
  client.request(Command::write, 2, 0, 64 * kMiB + 1);
  EXPECT_TRUE(client.closed());

  const RawClient haggler = dial();
  haggler.greet();
  haggler.send(nbd::Message().add(nbd::kOptionMagic, nbd::Option::go, UINT32_MAX).bytes);
  EXPECT_EQ(haggler.option_reply(), nbd::OptionReply::too_big);
  EXPECT_TRUE(haggler.closed());
}

TEST_P(Limits, ConnectionsAndHandshakeTimeAreLimited) {
  options.max_connections = 2;
  options.handshake_timeout = 500ms;
  start();
  const Client served = connect();
  const RawClient dawdler = dial();
  const RawClient surplus = dial();
  EXPECT_TRUE(surplus.closed());
  EXPECT_EQ(dawdler.receive(100).size(), 18U);
  expect_round_trip(served, 0, 10);
  expect_round_trip(connect(), 0, 10);
}

TEST_P(Limits, StopAnswersWhatIsUnderWayAndNothingElse) {
  start();
  const RawClient client = connect_raw();
  const RawClient idle = connect_raw();
  volume.held = 0;
  client.request(Command::trim, 1, 0, 512);
  wait_until([&] { return volume.bytes_waiting > 0; });
  begin_stop();
  EXPECT_TRUE(idle.closed());
  client.request(Command::trim, 2, 512, 512);
  volume.held = MemoryVolume::kNowhere;
  EXPECT_EQ(client.reply(), (Reply{Failure::none, 1}));
  EXPECT_EQ(client.reply(), std::nullopt);
}

TEST_P(Limits, AStoppingVolumeClosesTheConnectionWithNoError) {
  start();
  volume.failing = 0;
  volume.failure = Errc::stopping;
  const RawClient client = connect_raw();
  client.request(Command::read, 1, 0, 512);
  EXPECT_EQ(client.reply(), std::nullopt);
}

TEST_P(Limits, TheKernelsAbandonedWritesAreDropped) {
  start();
  const RawClient kernel(std::move(in_process));
  volume.held = 0;
  kernel.request(Command::read, 1, 0, 512 * kKiB);
  kernel.request(Command::write, 2, 4096, 512);
  kernel.send(Buffer::zeroed(512).span());
  wait_until([&] { return volume.bytes_waiting > 0; });
  shutdown(kernel.fd(), SHUT_RDWR);
  volume.held = MemoryVolume::kNowhere;
  wait_until([&] { return in_process_closings == 1; });
  EXPECT_EQ(volume.unflushed, 0U);
}

}  // namespace
}  // namespace nmraid::test
