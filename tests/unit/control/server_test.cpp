// The control socket and the hook, on a real event loop.

#include "control/server.h"

#include <gtest/gtest.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <deque>
#include <filesystem>

#include "control/hook.h"
#include "nmraid/control_client.h"
#include "os/files.h"
#include "os/socket.h"
#include "unit/control/fuzz.h"

namespace nmraid {
namespace {

using namespace std::chrono_literals;

class Scratch : public ::testing::Test {
 protected:
  void SetUp() override { ASSERT_NE(mkdtemp(folder_.data()), nullptr); }
  void TearDown() override { std::filesystem::remove_all(folder_); }

  std::string folder_ = ::testing::TempDir() + "nmraid-XXXXXX";
  std::unique_ptr<EventLoop> loop_ = std::move(*EventLoop::create());
};

// The server echoes requests, but holds "rebuild" until it is released.
class ControlSocket : public Scratch {
 protected:
  void SetUp() override {
    Scratch::SetUp();
    // Longer than a socket address.
    path_ = folder_ + "/" + std::string(120, 'x');
    server_.emplace(*loop_, std::move(*listen_unix(path_)), std::nullopt,
                    [this](Request request) { return echo(std::move(request)); });
  }

  void TearDown() override {
    released_.notify();
    loop_->run(server_->stop());
    Scratch::TearDown();
  }

  Task<std::string> echo(Request request) {
    if (std::holds_alternative<EventsRequest>(request)) {
      co_return std::string(ControlServer::kFollowing);
    }
    if (std::holds_alternative<RebuildRequest>(request)) co_await released_.wait();
    co_return to_line(request);
  }

  ControlClient& connect() {
    EXPECT_FALSE(clients_.emplace_back().connect(path_));
    return clients_.back();
  }

  // Runs the server until the client gets a line or is cut off.
  std::string next(ControlClient& client) {
    const Duration deadline = loop_->now() + 60s;
    while (loop_->now() < deadline) {
      const ControlClient::Reply reply = client.receive(0ms);
      if (reply.error != std::errc::timed_out) return reply.error ? "closed" : reply.json;
      loop_->run(yield(*loop_));
    }
    return "no answer";
  }

  std::string ask(ControlClient& client, const std::string& line) {
    // A client that is turned away may find the connection closed already.
    const std::error_code error = client.send(line);
    EXPECT_TRUE(!error || error == std::errc::broken_pipe) << error.message();
    return next(client);
  }

  static bool is_error(const std::string& reply, const std::string& code) {
    return reply.starts_with(R"({"error":{"code":")" + code);
  }

  const std::string status_ = R"({"command":"status"})";
  std::string path_;
  Signal released_{*loop_};
  std::optional<ControlServer> server_;
  std::deque<ControlClient> clients_;
};

TEST_F(ControlSocket, AWaitingRequestHoldsUpOnlyItsOwnConnection) {
  ControlClient& waiting = connect();
  ASSERT_FALSE(waiting.send(R"({"command":"rebuild"})"));
  ASSERT_FALSE(waiting.send(status_));
  EXPECT_EQ(ask(connect(), status_), status_);
  EXPECT_EQ(waiting.receive(0ms).error, std::errc::timed_out);
  released_.notify();
  EXPECT_EQ(next(waiting), R"({"command":"rebuild"})");
  EXPECT_EQ(next(waiting), status_);
}

TEST_F(ControlSocket, RequestsAreLimitedInSize) {
  ControlClient& client = connect();
  std::string longest = status_;
  longest.resize(ControlServer::kMaxRequestSize, ' ');
  EXPECT_EQ(ask(client, longest), status_);
  EXPECT_TRUE(is_error(ask(client, longest + ' '), "invalid"));
  EXPECT_EQ(next(client), "closed");
}

TEST_F(ControlSocket, ConnectionsAreLimitedAndClientsThatGiveUpFreeTheirs) {
  for (size_t i = 0; i < ControlServer::kMaxConnections; ++i) {
    ASSERT_EQ(ask(connect(), status_), status_);
    ASSERT_FALSE(clients_.back().send(R"({"command":"rebuild"})"));
  }
  EXPECT_TRUE(is_error(ask(connect(), status_), "busy"));
  clients_.clear();
  for (int attempt = 0; attempt < 200 && ask(connect(), status_) != status_; ++attempt) {
    loop_->run(sleep_for(*loop_, 100ms));
  }
  EXPECT_EQ(ask(clients_.back(), status_), status_);
}

TEST_F(ControlSocket, AFollowerThatDoesNotReadIsDropped) {
  ControlClient& stuck = connect();
  ControlClient& attentive = connect();
  for (ControlClient* client : {&stuck, &attentive}) {
    ASSERT_EQ(ask(*client, R"({"command":"events"})"), R"({"following":true})");
  }
  const std::string event(1000, 'e');
  constexpr int kEvents = 20000;
  for (int i = 0; i < kEvents; ++i) {
    server_->publish(event);
    ASSERT_EQ(next(attentive), event);
  }
  int received = 0;
  while (next(stuck) == event) ++received;
  EXPECT_LT(received, kEvents);
  EXPECT_EQ(next(stuck), "closed");
}

TEST_F(ControlSocket, EveryDamagedRequestGetsOneAnswer) {
  Mutator mutator({R"({"command":"replace","id":3,"path":"/dev/sdb","force":true,"wait":false})",
                   R"({"command":"add","path_hex":"2fff","spare":true})",
                   R"({"command":"reshape","data":5,"parity":2,"code":"xor","dry_run":true})"});
  ControlClient& client = connect();
  unsigned long accepted = 0;
  for (unsigned long round = 0; round < Mutator::rounds(); ++round) {
    std::string line = mutator.next();
    std::ranges::replace(line, '\n', ' ');
    const std::string reply = ask(client, line);
    if (is_error(reply, "invalid")) continue;
    ++accepted;
    const Result<Request> echoed = parse_request(reply);
    ASSERT_TRUE(echoed) << line << " gave " << reply;
    ASSERT_EQ(to_line(*echoed), to_line(*parse_request(line)));
  }
  EXPECT_GT(accepted, Mutator::rounds() / 10);
  EXPECT_LT(accepted, Mutator::rounds());
}

TEST_F(Scratch, AHookThatHangsIsKilledAndTheNextEventsFollowInOrder) {
  const std::string program = folder_ + "/a hook; $HOME";
  ASSERT_TRUE(replace_file(program, "#!/bin/sh\n[ $NMRAID_EVENT = resized ] && sleep 600\ncat >> " +
                                        folder_ + "/seen\n"));
  chmod(program.c_str(), 0700);
  EventHook hook(*loop_, program, "tank", 2s);
  hook.notify({.kind = EventKind::job_started}, "first");
  hook.notify({.kind = EventKind::resized}, "hangs");
  hook.notify({.kind = EventKind::job_finished}, "third");
  loop_->run(hook.drain());
  EXPECT_EQ(*read_file(folder_ + "/seen"), "first\nthird\n");
}

}  // namespace
}  // namespace nmraid
