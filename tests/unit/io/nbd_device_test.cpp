#include <libnbd.h>
#include <poll.h>

#include "base/size.h"
#include "devices/member_opener.h"
#include "devices/nbd_link.h"
#include "devices/nbd_uri.h"
#include "os/socket.h"
#include "unit/io/scratch.h"

namespace nmraid::test {
namespace {

using namespace std::chrono_literals;
using Words = std::vector<std::string>;

// Members on nbdkit, a server that shares no code with ours.
class Remote : public LoopTest {
 protected:
  void TearDown() override {
    device.reset();
    for (MemberOpener& opener : openers) loop->run(opener.settle(60s));
  }

  void serve(Words words) {
    server.reset();
    std::filesystem::remove(socket);
    const std::string ready = scratch / "pid";
    std::filesystem::remove(ready);
    words.insert(words.begin(), place.begin(), place.end());
    words.insert(words.begin(), {"nbdkit", "--exit-with-parent", "--log=null", "-P", ready});
    server.emplace(words);
    run_until([&ready] { return std::filesystem::exists(ready); });
  }

  Result<std::shared_ptr<Device>> open(const std::string& target,
                                       MemberOpenerOptions options = {}) {
    return loop->run(openers.emplace_back(*loop, std::move(options)).open(target));
  }

  void expect_round_trip(size_t size, size_t piece) {
    const Buffer data = random_bytes(size, piece);
    const Buffer back = Buffer::zeroed(size);
    EXPECT_EQ(write(*device, kBlockSize, cut(data, piece)), 0);
    EXPECT_EQ(flush(*device), 0);
    EXPECT_EQ(read(*device, kBlockSize, cut(back, piece + kBlockSize)), 0);
    EXPECT_TRUE(same(data.span(), back.span()));
  }

  std::string socket = scratch / "socket";
  std::string uri = "nbd+unix:///?socket=" + socket;
  Words place = {"-U", socket};
  std::optional<Child> server;
  std::deque<MemberOpener> openers;
  std::shared_ptr<Device> device;
};
ON_BOTH_BACKENDS(Remote);

TEST(NbdUri, IsTakenApart) {
  const auto parts = [](const std::string& uri) {
    const NbdAddress address = address_of(uri);
    return address.socket + "|" + address.host + "|" + address.port + "|" + address.export_name;
  };
  EXPECT_EQ(parts("nbd://"), "|localhost|10809|");
  EXPECT_EQ(parts("nbds://me@[::1]/a%20b?tls-psk-file=/k"), "|::1|10809|a b");
  EXPECT_EQ(parts("nbd://[::1]:99?x=/y"), "|::1|99|");
  EXPECT_EQ(parts("nbd+unix:///disk?x=1&socket=%2Frun/s"), "/run/s|localhost|10809|disk");
  EXPECT_EQ(with_absolute_paths("nbds+unix:///?socket=s&tls-psk-file=/k", "/a b&c"),
            "nbds+unix:///?socket=/a%20b%26c/s&tls-psk-file=/k");
}

TEST_P(Remote, TransfersBuffersOfAnySize) {
  serve({"memory", "16M"});
  device = *open(uri);
  EXPECT_EQ(device->size(), 16 * kMiB);
  EXPECT_TRUE(device->remote());
  for (const size_t piece : {4 * kKiB, 60 * kKiB, 1028 * kKiB, 4 * kMiB}) {
    expect_round_trip(3 * kMiB, piece);
  }
  EXPECT_EQ(read(*device, 16 * kMiB, {Buffer::allocate(kBlockSize)}), EIO);
}

TEST_P(Remote, StaysReadyAfterNewsOfBytesThatAreNotThere) {
  serve({"memory", "1M"});
  const Result<NbdLink> link = loop->run(connect_nbd(*loop, uri, {}, false, 60s));
  ASSERT_TRUE(link);
  EXPECT_TRUE(notify_events(link->handle.get(), POLLIN));
  EXPECT_NE(nbd_aio_is_ready(link->handle.get()), 0);
}

TEST_P(Remote, KeepsToAdvertisedBlockSizes) {
  serve({"--filter=blocksize-policy", "memory", "16M", "blocksize-minimum=4K",
         "blocksize-preferred=4K", "blocksize-maximum=16K", "blocksize-error-policy=error"});
  device = *open(uri);
  EXPECT_EQ(device->sector_size(), kBlockSize);
  expect_round_trip(kMiB, 12 * kKiB);
  expect_round_trip(kMiB, kMiB);

  serve({"--filter=blocksize-policy", "memory", "16M", "blocksize-minimum=8K",
         "blocksize-preferred=8K"});
  EXPECT_EQ(open(uri).error().code, Errc::unsupported);
}

TEST_P(Remote, WritesOnlyWhereWritesCanBeMadeDurable) {
  serve({"-r", "memory", "16M"});
  EXPECT_EQ(open(uri).error().code, Errc::read_only);
  device = *open(uri, {.read_only = true});
  EXPECT_EQ(write(*device, 0, {Buffer::zeroed(kBlockSize)}), EROFS);

  serve({"eval", "get_size=echo 16M", "pread=exit 1", "pwrite=exit 1"});
  EXPECT_EQ(open(uri).error().code, Errc::unsupported);

  serve({"eval", "get_size=echo 16M", "pread=exit 1", "can_fua=echo native",
         "pwrite=cat >/dev/null; test \"$5\" = fua"});
  device = *open(uri);
  EXPECT_EQ(write(*device, 0, {Buffer::zeroed(kBlockSize)}), 0);
  EXPECT_EQ(flush(*device), 0);
}

TEST_P(Remote, SendsFuaWhereItIsAskedFor) {
  serve({"eval", "get_size=echo 1M", "pread=exit 1", "can_fua=echo native", "flush=exit 0",
         "pwrite=cat >/dev/null; test \"$5\" = fua"});
  device = *open(uri);
  ASSERT_TRUE(device->has_fua());
  const IoRequest durable{IoKind::write, 0, {Buffer::zeroed(kBlockSize)}, 0, true};
  EXPECT_EQ(loop->run(perform(*loop, *device, durable)), 0);
  EXPECT_EQ(write(*device, 0, {Buffer::zeroed(kBlockSize)}), EIO);
}

TEST_P(Remote, PassesErrorsOnAndStaysConnected) {
  serve({"--filter=error", "memory", "16M", "error=ENOSPC", "error-pwrite-rate=100%"});
  device = *open(uri);
  EXPECT_EQ(write(*device, 0, {Buffer::zeroed(3 * kMiB)}), ENOSPC);
  EXPECT_EQ(read(*device, 0, {Buffer::allocate(kBlockSize)}), 0);
}

TEST_P(Remote, FailsEverythingWhenTheConnectionDrops) {
  serve({"--filter=delay", "memory", "16M", "rdelay=600", "wdelay=600"});
  device = *open(uri);
  std::vector<int> errors;
  for (unsigned i = 0; i < 40; ++i) {
    device->submit({i % 2 == 0 ? IoKind::read : IoKind::write, 0, {Buffer::zeroed(2 * kMiB)}},
                   [&](int error) { errors.push_back(error); });
  }
  loop->run(sleep_for(*loop, 20ms));
  server.reset();
  run_until([&] { return errors.size() == 40; });
  EXPECT_EQ(errors, std::vector(40, ENOTCONN));
  EXPECT_EQ(flush(*device), ENOTCONN);
  EXPECT_FALSE(open(uri));
  serve({"memory", "16M"});
  device = *open(uri);
  expect_round_trip(kMiB, kMiB);
}

TEST_P(Remote, OpeningEndsWhenTheServerIsSilent) {
  const Result<Fd> silent = listen_unix(socket);
  EXPECT_EQ(open(uri, {.open_timeout = 50ms}).error().code, Errc::timeout);
}

TEST_P(Remote, HoldsAClaimFromTheFirstWriteUntilClosed) {
  serve({"memory", "16M"});
  device = *open(uri, {.claim_offset = 8 * kMiB});
  expect_round_trip(kMiB, kMiB);
  EXPECT_EQ(open(uri, {.claim_offset = 8 * kMiB}).error().code, Errc::busy);
  EXPECT_TRUE(open(uri, {.exclusive = false, .claim_offset = 8 * kMiB}));
  device->close();
  EXPECT_TRUE(open(uri, {.claim_offset = 8 * kMiB}));
}

TEST_P(Remote, ChecksTheServersCertificate) {
  make_certificates(scratch / "ours");
  make_certificates(scratch / "theirs");
  const std::string port = std::to_string(local_port(listen_tcp("127.0.0.1:0")->get()));
  const std::string secure = "nbds://127.0.0.1:" + port + "/";
  place = {"-i", "127.0.0.1", "-p", port};
  serve({"--tls=require", "--tls-certificates=" + scratch / "ours", "memory", "16M"});
  EXPECT_FALSE(open(secure, {.tls = {.certificates = scratch / "theirs"}}));
  EXPECT_TRUE(open(secure + "?tls-certificates=" + scratch / "ours"));
  device = *open(secure, {.tls = {.certificates = scratch / "ours"}});
  expect_round_trip(3 * kMiB, 8 * kKiB);

  serve({"--tls=off", "memory", "16M"});
  EXPECT_FALSE(open(secure, {.tls = {.certificates = scratch / "ours"}}));
}

TEST_P(Remote, UsesAPreSharedKey) {
  const std::string right = scratch.write("right.psk", "ann:" + std::string(64, '1') + "\n");
  const std::string wrong = scratch.write("wrong.psk", "ann:" + std::string(64, '2') + "\n");
  const std::string secure = "nbds+unix://ann@/?socket=" + socket;
  serve({"--tls=require", "--tls-psk=" + right, "memory", "16M"});
  EXPECT_FALSE(open(secure, {.tls = {.psk_file = wrong}}));
  EXPECT_TRUE(open(secure + "&tls-psk-file=" + right, {.tls = {.psk_file = wrong}}));
  device = *open(secure, {.tls = {.psk_file = right}});
  expect_round_trip(kMiB, kMiB);
}

}  // namespace
}  // namespace nmraid::test
