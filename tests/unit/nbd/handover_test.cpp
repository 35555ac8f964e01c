#include "unit/nbd/test_server.h"

namespace nmraid::test {
namespace {

class HandOver : public ServerTest {
 protected:
  using Reply = RawClient::Reply;

  // A write of `data` to offset 0, as it is sent.
  static std::vector<uint8_t> write_of(uint64_t cookie, const Buffer& data) {
    nbd::Message message;
    message.add(nbd::kRequestMagic, uint16_t{0}, nbd::Command::write, cookie, uint64_t{0},
                static_cast<uint32_t>(data.size()));
    message.bytes.insert(message.bytes.end(), data.data(), data.data() + data.size());
    return message.bytes;
  }

  void hand_over() {
    const unsigned before = hand_overs;
    begin_hand_over();
    wait_until([&] { return hand_overs > before; });
  }
};
ON_BOTH_BACKENDS(HandOver);

TEST_P(HandOver, ARequestMayBeCutAtAnyByte) {
  start();
  const RawClient client = connect_raw();
  for (size_t cut = 1; cut < nbd::kRequestSize + 8; ++cut) {
    const Buffer data = random_bytes(8, cut);
    const std::vector<uint8_t> request = write_of(cut, data);
    // The reply to the first shows that the server has received the start of the second.
    std::vector<uint8_t> first = write_of(0, random_bytes(8, 0));
    first.insert(first.end(), request.begin(), request.begin() + std::ptrdiff_t(cut));
    client.send(first);
    ASSERT_EQ(client.reply(), (Reply{nbd::Failure::none, 0}));
    begin_hand_over();
    // A request whose header has come is carried out by the old server.
    if (cut < nbd::kRequestSize) wait_until([&] { return hand_overs == cut; });
    client.send(Bytes(request).subspan(cut));
    ASSERT_EQ(client.reply(), (Reply{nbd::Failure::none, cut}));
    wait_until([&] { return hand_overs == cut; });
    client.request(nbd::Command::read, 0, 0, 8);
    ASSERT_EQ(client.reply(), (Reply{nbd::Failure::none, 0}));
    EXPECT_TRUE(same(client.receive(8), data.span()));
  }
}

TEST_P(HandOver, WhatWasAgreedStillHolds) {
  MemoryVolume other;
  other.is_read_only = true;
  exports.add("other", other);
  start();
  const Client structured = connect(true);
  const Client simple = connect(false);
  const Client second = new_client();
  nbd_set_export_name(second.get(), "other");
  ASSERT_EQ(nbd_connect_unix(second.get(), socket.c_str()), 0);
  hand_over();
  expect_round_trip(structured, 0, kMiB);
  expect_round_trip(simple, 100, kMiB);
  const nbd_extent_callback ignore{
      [](void*, const char*, uint64_t, uint32_t*, size_t, int*) { return 0; }, nullptr, nullptr};
  EXPECT_EQ(nbd_block_status(structured.get(), kMiB, 0, ignore, 0), 0);
  EXPECT_EQ(error_of(nbd_pwrite(second.get(), "x", 1, 0, 0)), EPERM);
  stop();
}

TEST_P(HandOver, AHandshakeUnderWayIsFinished) {
  options.drain_timeout = std::chrono::minutes(1);
  start();
  const RawClient kernel(std::move(in_process));
  const RawClient client = dial();
  client.greet();
  begin_hand_over();
  EXPECT_TRUE(kernel.closed());
  EXPECT_EQ(client.option(nbd::Option::go, nbd::Message().add(uint32_t{0}, uint16_t{0})),
            nbd::OptionReply::ack);
  wait_until([&] { return hand_overs == 1; });
  client.request(nbd::Command::flush, 7, 0, 0);
  EXPECT_EQ(client.reply(), (Reply{nbd::Failure::none, 7}));
}

TEST_P(HandOver, AClientThatStallsWithinARequestIsClosed) {
  options.drain_timeout = options.pause_timeout = std::chrono::milliseconds(20);
  start();
  const RawClient stalled = connect_raw();
  std::vector<uint8_t> bytes = write_of(1, Buffer::zeroed(8));
  const std::vector<uint8_t> second = write_of(2, Buffer::zeroed(8));
  bytes.insert(bytes.end(), second.begin(), second.end() - 4);
  stalled.send(bytes);
  ASSERT_EQ(stalled.reply(), (Reply{nbd::Failure::none, 1}));
  hand_over();
  EXPECT_TRUE(stalled.closed());
}

}  // namespace
}  // namespace nmraid::test
