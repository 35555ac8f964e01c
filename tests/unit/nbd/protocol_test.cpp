#include "unit/nbd/test_server.h"

namespace nmraid::test {
namespace {

using nbd::Command;
using nbd::Failure;
using nbd::Message;
using nbd::Option;
using nbd::OptionReply;
using Reply = RawClient::Reply;

using Protocol = ServerTest;
ON_BOTH_BACKENDS(Protocol);

TEST_P(Protocol, DescribesTheExport) {
  start();
  const Client client = new_client();
  nbd_handle* nbd = client.get();
  nbd_set_opt_mode(nbd, true);
  ASSERT_EQ(nbd_connect_tcp(nbd, "127.0.0.1", std::to_string(port).c_str()), 0);
  std::string listed;
  const auto note = [](void* to, const char* name, const char*) {
    *static_cast<std::string*>(to) += name;
    return 0;
  };
  EXPECT_EQ(nbd_opt_list(nbd, {note, &listed, nullptr}), 1);
  EXPECT_EQ(listed, "tank");
  nbd_set_export_name(nbd, "other");
  EXPECT_EQ(error_of(nbd_opt_info(nbd)), ENOENT);
  nbd_set_export_name(nbd, "tank");
  ASSERT_EQ(nbd_opt_go(nbd), 0);
  EXPECT_EQ(nbd_get_size(nbd), MemoryVolume::kSize);
  EXPECT_EQ(nbd_get_block_size(nbd, LIBNBD_SIZE_MINIMUM), 1);
  EXPECT_EQ(nbd_get_block_size(nbd, LIBNBD_SIZE_MAXIMUM), 64 * kMiB);
  for (const auto can : {nbd_can_flush, nbd_can_fua, nbd_can_trim, nbd_can_zero, nbd_can_fast_zero,
                         nbd_can_cache, nbd_can_multi_conn}) {
    EXPECT_EQ(can(nbd), 1);
  }
}

TEST_P(Protocol, ServesClientsThatKnowOnlyExportName) {
  start();
  const Client client = new_client();
  nbd_set_handshake_flags(client.get(), 0);
  ASSERT_EQ(nbd_connect_unix(client.get(), socket.c_str()), 0);
  expect_round_trip(client, 1, 1);
}

TEST_P(Protocol, RefusesBadOptionsAndGoesOn) {
  start();
  const RawClient client = dial();
  client.greet();
  const Message no_queries = Message().add(uint32_t{0}, uint32_t{0});
  EXPECT_EQ(client.option(Option{99}, no_queries), OptionReply::unsupported);
  EXPECT_EQ(client.option(Option::start_tls), OptionReply::unsupported);
  EXPECT_EQ(client.option(Option::list, no_queries), OptionReply::invalid);
  EXPECT_EQ(client.option(Option::go, Message().add(UINT32_MAX)), OptionReply::invalid);
  EXPECT_EQ(client.option(Option::set_meta_context, no_queries), OptionReply::invalid);
  EXPECT_EQ(client.option(Option::list_meta_context, no_queries), OptionReply::ack);
  EXPECT_EQ(client.option(Option::abort), OptionReply::ack);
  EXPECT_TRUE(client.closed());
}

TEST_P(Protocol, MapsCommandsToTheVolume) {
  start();
  const Client client = connect();
  nbd_handle* nbd = client.get();
  expect_round_trip(client, 4095, 70000);
  EXPECT_EQ(nbd_trim(nbd, 10, 0, 0), 0);
  EXPECT_EQ(nbd_zero(nbd, MemoryVolume::kSize, 0, LIBNBD_CMD_FLAG_FAST_ZERO), 0);
  EXPECT_EQ(nbd_zero(nbd, 10, 0, LIBNBD_CMD_FLAG_NO_HOLE), 0);
  EXPECT_EQ(error_of(nbd_zero(nbd, 10, 0, LIBNBD_CMD_FLAG_NO_HOLE | LIBNBD_CMD_FLAG_FAST_ZERO)),
            ENOTSUP);
  EXPECT_EQ(volume.released, 2U);
  EXPECT_EQ(volume.stored, 1U);
  EXPECT_EQ(nbd_cache(nbd, 10, 0, 0), 0);
  EXPECT_EQ(volume.unflushed, 4U);
  EXPECT_EQ(nbd_flush(nbd, 0), 0);
  EXPECT_EQ(volume.unflushed, 0U);
  EXPECT_EQ(nbd_pwrite(nbd, "x", 1, 0, LIBNBD_CMD_FLAG_FUA), 0);
  EXPECT_EQ(volume.unflushed, 0U);
  EXPECT_EQ(nbd_trim(nbd, 10, 0, LIBNBD_CMD_FLAG_FUA), 0);
  EXPECT_EQ(volume.unflushed, 0U);
  stop();
  EXPECT_EQ(final_stats.bytes_written, 70001U);
  EXPECT_EQ(final_stats.errors, 1U);
}

TEST_P(Protocol, ReportsHolesWithinTheRequest) {
  start();
  const Client client = connect();
  const auto status = [&client](uint64_t offset, uint64_t length, uint32_t flags) {
    std::vector<uint32_t> found;
    const auto note = [](void* to, const char*, uint64_t, uint32_t* entries, size_t count, int*) {
      static_cast<std::vector<uint32_t>*>(to)->assign(entries, entries + count);
      return 0;
    };
    EXPECT_EQ(nbd_block_status(client.get(), length, offset, {note, &found, nullptr}, flags), 0);
    return found;
  };
  EXPECT_EQ(status(96, 9000, 0), (std::vector<uint32_t>{4000, 0, 4096, 3, 904, 0}));
  EXPECT_EQ(status(4096, 9000, LIBNBD_CMD_FLAG_REQ_ONE), (std::vector<uint32_t>{4096, 3}));
  EXPECT_EQ(status(0, MemoryVolume::kSize, 0).size(), 2 * 511U);
}

TEST_P(Protocol, AnswersBadRequestsWithErrors) {
  start();
  const Buffer buffer = Buffer::zeroed(200000);
  for (const bool structured : {false, true}) {
    const Client client = connect(structured);
    nbd_handle* nbd = client.get();
    for (const uint64_t offset : {MemoryVolume::kSize - 1, UINT64_MAX}) {
      EXPECT_EQ(error_of(nbd_pread(nbd, buffer.data(), 2, offset, 0)), EINVAL);
      EXPECT_EQ(error_of(nbd_trim(nbd, 2, offset, 0)), EINVAL);
      EXPECT_EQ(error_of(nbd_zero(nbd, 2, offset, 0)), ENOSPC);
      EXPECT_EQ(error_of(nbd_pwrite(nbd, buffer.data(), buffer.size(), offset, 0)), ENOSPC);
    }
    EXPECT_EQ(error_of(nbd_pwrite(nbd, buffer.data(), 2, 0, 0x100)), EINVAL);
    volume.failing = 1;
    EXPECT_EQ(error_of(nbd_pread(nbd, buffer.data(), 2, 0, 0)), EIO);
    volume.is_read_only = true;
    EXPECT_EQ(error_of(nbd_pwrite(nbd, buffer.data(), 2, 8, 0)), EPERM);
    EXPECT_EQ(nbd_is_read_only(connect().get()), 1);
    volume.is_read_only = false;
    expect_round_trip(client, 8, 100);
  }
  const RawClient raw = connect_raw();
  raw.request(Command{77}, 1, 0, 1);
  EXPECT_EQ(raw.reply(), (Reply{Failure::invalid, 1}));
  raw.request(Command::block_status, 2, 0, 1);
  EXPECT_EQ(raw.reply(), (Reply{Failure::invalid, 2}));
}

TEST_P(Protocol, RepliesOutOfOrderAndFinishesBeforeADisconnect) {
  start();
  const RawClient client(std::move(in_process));
  volume.held = 0;
  client.request(Command::trim, 1, 0, 512);
  client.request(Command::trim, 2, 512, 512);
  client.request(Command::disconnect, 3, 0, 0);
  EXPECT_EQ(client.reply(), (Reply{Failure::none, 2}));
  volume.held = MemoryVolume::kNowhere;
  EXPECT_EQ(client.reply(), (Reply{Failure::none, 1}));
  EXPECT_TRUE(client.closed());
  stop();
  EXPECT_EQ(in_process_closings, 1U);
}

TEST_P(Protocol, StoresNoZerosForTheKernel) {
  start();
  const RawClient kernel(std::move(in_process));
  kernel.send(nbd::Message()
                  .add(nbd::kRequestMagic, nbd::kNoHole, Command::write_zeroes, uint64_t{1},
                       uint64_t{0}, uint32_t{4096})
                  .bytes);
  EXPECT_EQ(kernel.reply(), (Reply{Failure::none, 1}));
  stop();
  EXPECT_EQ(volume.released, 1U);
  EXPECT_EQ(volume.stored, 0U);
}

class Tls : public ServerTest {
 protected:
  Client connect_to(const std::string& scheme_and_user, const std::string& query) const {
    Client client = new_client();
    nbd_set_uri_allow_local_file(client.get(), true);
    const std::string uri = fmt::format("{}127.0.0.1:{}/tank{}", scheme_and_user, port, query);
    if (nbd_connect_uri(client.get(), uri.c_str()) != 0) client.reset();
    return client;
  }

  // libnbd's TLS raises it when it is turned away.
  void SetUp() override { std::signal(SIGPIPE, SIG_IGN); }
};
ON_BOTH_BACKENDS(Tls);

TEST_P(Tls, AdmitsOnlyCertificatesOfItsAuthority) {
  options.tls.certificates = scratch / "ours";
  make_certificates(scratch / "ours");
  for (const std::string folder : {"theirs", "none"}) {
    make_certificates(scratch / folder);
    std::filesystem::copy(scratch / "ours/ca-cert.pem", scratch / folder,
                          std::filesystem::copy_options::overwrite_existing);
  }
  std::filesystem::remove(scratch / "none/client-cert.pem");
  std::filesystem::remove(scratch / "none/client-key.pem");
  start();
  EXPECT_FALSE(connect_to("nbd://", ""));
  EXPECT_FALSE(connect_to("nbds://", "?tls-certificates=" + scratch / "theirs"));
  EXPECT_FALSE(connect_to("nbds://", "?tls-certificates=" + scratch / "none"));
  const Client client = connect_to("nbds://", "?tls-certificates=" + scratch / "ours");
  ASSERT_TRUE(client) << nbd_get_error();
  expect_round_trip(client, 3, 5 * kMiB);
  expect_round_trip(connect(), 0, 10);
}

TEST_P(Tls, AdmitsOnlyItsKeys) {
  const std::string key = std::string(64, '1') + "\n";
  options.tls.psk_file = scratch.write("right", "ann:" + key);
  start();
  const std::string wrong = scratch.write("wrong", "ann:22" + key + "bob:" + key);
  EXPECT_FALSE(connect_to("nbds://ann@", "?tls-psk-file=" + wrong));
  EXPECT_FALSE(connect_to("nbds://bob@", "?tls-psk-file=" + wrong));
  const Client client = connect_to("nbds://ann@", "?tls-psk-file=" + options.tls.psk_file);
  ASSERT_TRUE(client) << nbd_get_error();
  expect_round_trip(client, 3, kMiB);
}

TEST_P(Tls, NamesBadCredentialsButNoKey) {
  const auto loop = std::move(*EventLoop::create());
  options.tls = {.psk_file = scratch.write("keys", "ann:5ec2e7zz\n")};
  const std::string message = NbdServer::create(*loop, exports, options).error().message;
  EXPECT_NE(message.find("line 1"), std::string::npos);
  EXPECT_EQ(message.find("5ec2e7"), std::string::npos);
  options.tls = {.certificates = scratch / "missing"};
  EXPECT_EQ(NbdServer::create(*loop, exports, options).error().code, Errc::not_found);
}

}  // namespace
}  // namespace nmraid::test
