#include "unit/nbd/test_server.h"

namespace nmraid::test {
namespace {

class TwoExports : public ServerTest {
 protected:
  TwoExports() { exports.add("other", other); }

  Client haggle(const std::string& path) const {
    Client client = new_client();
    nbd_set_opt_mode(client.get(), true);
    EXPECT_EQ(nbd_connect_unix(client.get(), path.c_str()), 0);
    return client;
  }
  static std::string listed(const Client& client) {
    std::string names;
    const auto note = [](void* list, const char* name, const char*) {
      *static_cast<std::string*>(list) += std::string(name) + ";";
      return 0;
    };
    nbd_opt_list(client.get(), {note, &names, nullptr});
    return names;
  }
  static std::string contexts(const Client& client, const char* query) {
    std::string names;
    const auto note = [](void* list, const char* name) {
      *static_cast<std::string*>(list) += std::string(name) + ";";
      return 0;
    };
    nbd_clear_meta_contexts(client.get());
    nbd_add_meta_context(client.get(), query);
    nbd_opt_list_meta_context(client.get(), {note, &names, nullptr});
    return names;
  }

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
  EXPECT_EQ(listed(haggle(socket)), "tank;other;");
}

TEST_P(TwoExports, OnlyGoHoldsAnExport) {
  start();
  const unsigned before = exports.holds;
  Client client = haggle(socket);
  ASSERT_EQ(nbd_opt_info(client.get()), 0);
  EXPECT_EQ(exports.holds, before);
  ASSERT_EQ(nbd_opt_go(client.get()), 0);
  EXPECT_EQ(exports.holds, before + 1);
  client.reset();
  wait_until([&] { return exports.holds == before; });
}

TEST_P(TwoExports, ASocketForOneTellsNothingOfTheOther) {
  exports.changes["monday"] = {};
  only_tank = std::move(*listen_unix(scratch / "own"));
  start();
  const Client client = haggle(scratch / "own");
  EXPECT_EQ(listed(client), "tank;");
  EXPECT_EQ(contexts(client, "qemu:"), "");
  nbd_set_export_name(client.get(), "other");
  EXPECT_EQ(error_of(nbd_opt_go(client.get())), ENOENT);
  nbd_set_export_name(client.get(), "tank");
  ASSERT_EQ(nbd_opt_go(client.get()), 0);
  expect_round_trip(client, 0, 100);
}

TEST_P(TwoExports, AClientThatIsNotTheWriterOnlyReads) {
  start();
  const Client client = connect();
  exports.writes_refused = true;
  const Buffer data = Buffer::zeroed(kMiB);
  for (const size_t size : {size_t{512}, data.size()}) {
    EXPECT_EQ(error_of(nbd_pwrite(client.get(), data.data(), size, 0, 0)), EPERM);
  }
  EXPECT_EQ(error_of(nbd_trim(client.get(), kBlockSize, 0, 0)), EPERM);
  EXPECT_EQ(error_of(nbd_zero(client.get(), kBlockSize, 0, 0)), EPERM);
  EXPECT_EQ(volume.unflushed, 0U);
  exports.writes_refused = false;
  expect_round_trip(client, 0, 100);
}

TEST_P(TwoExports, EachContextGetsItsOwnExtentsAlsoAfterAHandOver) {
  exports.changes["a"] = {{{0, 4096}, {4096, 4096}, {12288, 4096}}, kMiB};
  exports.changes["b"] = {{}, 8192};
  start();
  const Client client = haggle(socket);
  EXPECT_EQ(contexts(client, "qemu:dirty-bitmap:"), "qemu:dirty-bitmap:a;qemu:dirty-bitmap:b;");
  for (const char* name : {"qemu:dirty-bitmap:b", "qemu:dirty-bitmap:a", "base:allocation"}) {
    nbd_add_meta_context(client.get(), name);
  }
  ASSERT_EQ(nbd_opt_go(client.get()), 0);
  begin_hand_over();
  wait_until([&] { return hand_overs == 1; });
  using Answers = std::map<std::string, std::vector<uint32_t>>;
  Answers got;
  const auto note = [](void* all, const char* name, uint64_t, uint32_t* entries, size_t count,
                       int*) {
    (*static_cast<Answers*>(all))[name].assign(entries, entries + count);
    return 0;
  };
  ASSERT_EQ(nbd_block_status(client.get(), 9000, 4000, {note, &got, nullptr}, 0), 0);
  EXPECT_EQ(got, (Answers{{"base:allocation", {96, 0, 4096, 3, 4096, 0, 712, 3}},
                          {"qemu:dirty-bitmap:a", {4192, 1, 4096, 0, 712, 1}},
                          {"qemu:dirty-bitmap:b", {4192, 0}}}));
  // What is not known is never called clean.
  EXPECT_EQ(error_of(nbd_block_status(client.get(), 1, 8192, {note, &got, nullptr}, 0)), EIO);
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
