#include "unit/nbd/test_server.h"

namespace nmraid::test {
namespace {

class TwoExports : public ServerTest {
 protected:
  TwoExports() { exports.push_back({"other", &other}); }

  MemoryVolume other;
};
ON_BOTH_BACKENDS(TwoExports);

TEST_P(TwoExports, EachNameLeadsToItsOwnVolume) {
  start();
  for (const char* name : {"", "tank", "other"}) {
    const Client client = new_client();
    nbd_set_export_name(client.get(), name);
    ASSERT_EQ(nbd_connect_unix(client.get(), socket.c_str()), 0);
    expect_round_trip(client, 0, 100);
  }
  EXPECT_EQ(volume.bytes_read, 200U);
  EXPECT_EQ(other.bytes_read, 100U);
  const Client lost = new_client();
  nbd_set_export_name(lost.get(), "third");
  EXPECT_EQ(error_of(nbd_connect_unix(lost.get(), socket.c_str())), ENOENT);
}

TEST_P(TwoExports, BothAreListed) {
  start();
  const Client client = new_client();
  nbd_set_opt_mode(client.get(), true);
  ASSERT_EQ(nbd_connect_unix(client.get(), socket.c_str()), 0);
  std::string names;
  const auto note = [](void* list, const char* name, const char*) {
    *static_cast<std::string*>(list) += std::string(name) + ";";
    return 0;
  };
  EXPECT_EQ(nbd_opt_list(client.get(), {note, &names, nullptr}), 2);
  EXPECT_EQ(names, "tank;other;");
}

TEST_P(TwoExports, AContextHoldsOnlyForTheExportThatItWasSelectedFor) {
  start();
  const auto named = [](std::string_view text, nbd::Message message = {}) {
    return message.add(static_cast<uint32_t>(text.size())).add_text(text);
  };
  for (const std::string_view selected_for : {"", "other"}) {
    const RawClient client = dial();
    client.greet();
    client.option(nbd::Option::structured_reply);
    client.option(nbd::Option::set_meta_context,
                  named(nbd::kAllocationContext, named(selected_for).add(uint32_t{1})));
    ASSERT_EQ(client.option(nbd::Option::go, named("tank").add(uint16_t{0})),
              nbd::OptionReply::ack);
    client.request(nbd::Command::block_status, 1, 0, 4096);
    EXPECT_EQ(nbd::load<nbd::Chunk>(&client.receive(20).at(6)),
              selected_for.empty() ? nbd::Chunk::block_status : nbd::Chunk::error);
  }
}

}  // namespace
}  // namespace nmraid::test
