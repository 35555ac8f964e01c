#include <poll.h>

#include "unit/nbd/test_server.h"
#include "unit/seed.h"

namespace nmraid::test {
namespace {

using nbd::Message;
using nbd::Option;

// Makes all that a client sends in a session: plausible, with odd values, and then damaged.
class Fuzzer {
 public:
  explicit Fuzzer(uint64_t seed) : random_(seed) {}

  std::vector<uint8_t> session() {
    out_ = Message().add(static_cast<uint32_t>(below(20) == 0 ? odd() : below(4)));
    for (uint64_t count = below(5); count > 0; --count)
      add_option(static_cast<Option>(3 + below(9)));
    add_option(below(4) == 0 ? Option::export_name : Option::go);
    for (uint64_t count = below(20); count > 0; --count) add_request();
    damage(out_.bytes);
    return out_.bytes;
  }

 private:
  uint64_t below(uint64_t limit) { return random_() % limit; }

  // Near a power of two or the volume's end, or anything.
  uint64_t odd() {
    const std::array<uint64_t, 4> bases = {0, uint64_t{1} << below(64), MemoryVolume::kSize,
                                           random_()};
    return bases.at(below(bases.size())) + below(3) - 1;
  }

  void damage(std::vector<uint8_t>& bytes) {
    while (!bytes.empty() && below(4) == 0) {
      const size_t at = below(std::min<size_t>(bytes.size(), uint64_t{16} << below(12)));
      if (below(4) == 0) {
        bytes.resize(at);
      } else {
        bytes[at] = static_cast<uint8_t>(odd());
      }
    }
  }

  void add_option(Option option) {
    Message data;
    if (option == Option::info || option == Option::go) {
      data.add(uint32_t{4}).add_text("tank").add(uint16_t{1}, static_cast<uint16_t>(below(5)));
    } else if (option == Option::list_meta_context || option == Option::set_meta_context) {
      data.add(uint32_t{0}, uint32_t{1}, uint32_t{15}).add_text(nbd::kAllocationContext);
    }
    damage(data.bytes);
    out_.add(nbd::kOptionMagic, option, static_cast<uint32_t>(data.bytes.size()));
    out_.bytes.insert(out_.bytes.end(), data.bytes.begin(), data.bytes.end());
  }

  void add_request() {
    const auto command = static_cast<nbd::Command>(below(9));
    const auto flags = static_cast<uint16_t>(below(3) == 0 ? below(40) : 0);
    const uint64_t offset = below(4) == 0 ? odd() : below(MemoryVolume::kSize);
    const auto length = static_cast<uint32_t>(below(10) == 0 ? odd() : below(1 << below(19)));
    out_.add(nbd::kRequestMagic, flags, command, random_(), offset, length);
    if (command == nbd::Command::write) {
      out_.bytes.resize(out_.bytes.size() + std::min<size_t>(length, kMiB));
    }
  }

  std::mt19937_64 random_;
  Message out_;
};

// Sends `bytes` while it drops the replies. False when the server neither answers nor closes.
bool converse(int socket, Bytes bytes) {
  std::vector<uint8_t> replies(64 * kKiB);
  for (;;) {
    if (bytes.empty()) shutdown(socket, SHUT_WR);
    pollfd state{socket, static_cast<short>(bytes.empty() ? POLLIN : POLLIN | POLLOUT), 0};
    if (poll(&state, 1, 60'000) <= 0) return false;
    const ssize_t got = recv(socket, replies.data(), replies.size(), MSG_DONTWAIT);
    if (got == 0 || (got < 0 && errno != EAGAIN)) return true;
    const ssize_t sent = send(socket, bytes.data(), bytes.size(), MSG_DONTWAIT | MSG_NOSIGNAL);
    if (sent > 0) bytes = bytes.subspan(sent);
  }
}

using Fuzz = ServerTest;
ON_BOTH_BACKENDS(Fuzz);

TEST_P(Fuzz, EverySessionEndsAndAnotherClientIsUndisturbed) {
  const uint64_t seed = test_seed();
  const uint64_t rounds = fuzz_rounds(1000);
  options.memory = 256 * kKiB;
  start();
  const Client bystander = connect();
  Fuzzer fuzzer(seed);
  for (uint64_t round = 0; round < rounds; ++round) {
    ASSERT_TRUE(converse(dial().fd(), fuzzer.session())) << "round " << round;
    expect_round_trip(bystander, round % kMiB, 100);
  }
  stop();
  // The sessions got past the handshake, to requests both good and bad.
  EXPECT_GT(final_stats.errors, rounds / 4);
  EXPECT_GT(final_stats.writes, rounds + rounds / 20);
}

}  // namespace
}  // namespace nmraid::test
