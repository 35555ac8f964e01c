#include "os/event_loop.h"

#include <poll.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/stat.h>

#include <array>
#include <atomic>
#include <future>
#include <thread>

#include "os/bounded_call.h"
#include "os/socket.h"
#include "unit/io/scratch.h"

namespace nmraid::test {
namespace {

using namespace std::chrono_literals;
using Loop = LoopTest;
ON_BOTH_BACKENDS(Loop);

Task<> keep_result(Task<int> task, std::optional<int>& result) {
  result = co_await task;
}

TEST_P(Loop, RunsPostsThenTimersInOrderButNotCancelledOnes) {
  std::string order;
  loop->after(1ms, [&] { order += 'c'; });
  loop->cancel(loop->after(0ms, [&] { order += 'x'; }));
  loop->after(2ms, [&] { order += 'd'; });
  loop->after(Duration::max(), [&] { order += 'x'; });
  loop->post([&] { order += 'a'; });
  loop->post([&] { order += 'b'; });
  EXPECT_EQ(order, "");
  loop->run(sleep_for(*loop, 3ms));
  EXPECT_EQ(order, "abcd");
}

TEST_P(Loop, YieldLetsIoComplete) {
  const auto ends = socket_pair();
  std::optional<int> events;
  spawn(keep_result(loop->poll(ends->first.get(), POLLOUT), events));
  loop->run(yield(*loop));
  EXPECT_EQ(events, POLLOUT);
}

TEST_P(Loop, EndlessPostsDoNotStarveTimers) {
  unsigned rounds = 0;
  std::function<void()> again = [&] {
    ++rounds;
    loop->post(again);
  };
  again();
  loop->run(sleep_for(*loop, 1ms));
  EXPECT_GT(rounds, 1U);
}

TEST_P(Loop, SleepsWithoutWakingUp) {
  // Page faults sleep too, so the best of a few tries counts.
  long sleeps = 0;
  for (int tries = 0; tries < 10 && sleeps != 1; ++tries) {
    rusage before{};
    rusage after{};
    getrusage(RUSAGE_THREAD, &before);
    loop->run(sleep_for(*loop, 200ms));
    getrusage(RUSAGE_THREAD, &after);
    sleeps = after.ru_nvcsw - before.ru_nvcsw;
  }
  EXPECT_EQ(sleeps, 1);
}

TEST_P(Loop, OffloadsToOtherThreadsOnlyWhenItHasThem) {
  const auto here = std::this_thread::get_id();
  std::atomic<int> elsewhere = 0;
  const auto work = [&] { elsewhere += std::this_thread::get_id() != here ? 1 : 0; };
  int done = 0;
  for (int i = 0; i < 1000; ++i) loop->offload(work, [&] { ++done; });
  run_until([&] { return done == 1000; });
  EXPECT_EQ(elsewhere, 1000);

  const auto single = std::move(*EventLoop::create({.allow_io_uring = GetParam()}));
  single->run(offload(*single, work));
  EXPECT_EQ(elsewhere, 1000);
  single->run(single->run_blocking(work));
  EXPECT_EQ(elsewhere, 1001);
}

TEST_P(Loop, SendsSmallWorkToAThreadOnlyInBatches) {
  const auto here = std::this_thread::get_id();
  for (const int count : {3, 960}) {
    std::atomic<int> elsewhere = 0;
    int done = 0;
    for (int i = 0; i < count; ++i) {
      loop->offload_small([&] { elsewhere += std::this_thread::get_id() != here ? 1 : 0; },
                          [&] { ++done; });
    }
    EXPECT_EQ(done, 0);
    run_until([&] { return done == count; });
    EXPECT_EQ(elsewhere, count == 3 ? 0 : count);
  }
}

TEST_P(Loop, GivesUpOnACallThatHangs) {
  std::promise<int> answer;
  const std::function<int()> hang = [late = answer.get_future().share()] { return late.get(); };
  EXPECT_EQ(loop->run(bounded_call(*loop, 5ms, hang)), std::nullopt);
  answer.set_value(7);
  EXPECT_EQ(loop->run(bounded_call(*loop, 60s, hang)), 7);
}

TEST_P(Loop, WaitsEndByTimeoutAndByCancelling) {
  auto ends = socket_pair();
  const int socket = ends->first.get();
  std::array<uint8_t, 8> bytes{};
  EXPECT_EQ(loop->run(loop->recv(socket, bytes, 1ms)), -ETIMEDOUT);
  EXPECT_EQ(loop->run(loop->send_all(socket, Buffer::zeroed(1 << 24).span(), 20ms)), -ETIMEDOUT);
  loop->after(1ms, [&] { loop->cancel_io(socket); });
  EXPECT_EQ(loop->run(loop->poll(socket, POLLIN)), -ECANCELED);
  ends->second.reset();
  EXPECT_LT(loop->run(loop->send_all(socket, bytes)), 0);
}

TEST_P(Loop, APeerThatStallsInABulkCopyHoldsUpNobodyElse) {
  const auto stalled = socket_pair();
  const Buffer never = Buffer::zeroed(1 << 20);
  std::optional<int> ended;
  spawn(keep_result(loop->recv_bulk(stalled->first.get(), never.span()), ended));

  const auto ends = socket_pair();
  const Buffer sent = random_bytes(1 << 20, 1);
  const Buffer got = Buffer::zeroed(sent.size());
  std::optional<int> sending;
  spawn(keep_result(loop->send_all(ends->second.get(), sent.span()), sending));
  for (std::span<uint8_t> left = got.span(); !left.empty();) {
    const int count = loop->run(loop->recv_bulk(ends->first.get(), left));
    ASSERT_GT(count, 0);
    left = left.subspan(count);
  }
  EXPECT_TRUE(same(sent.span(), got.span()));
  EXPECT_EQ(ended, std::nullopt);

  shutdown(stalled->first.get(), SHUT_RDWR);
  run_until([&] { return ended && sending; });
  EXPECT_EQ(ended, 0);
}

TEST_P(Loop, TakesMoreOperationsThanItsRingHolds) {
  const auto ends = socket_pair();
  std::vector<std::optional<int>> results(900);
  for (auto& result : results) spawn(keep_result(loop->poll(ends->first.get(), POLLOUT), result));
  run_until([&] { return std::ranges::count(results, POLLOUT) == std::ssize(results); });
}

TEST_P(Loop, ServesAUnixSocketWithALongPathToItsOwnerOnly) {
  const std::string folder = scratch / std::string(150, 'd');
  std::filesystem::create_directory(folder);
  for (const std::string& path : {scratch / "short", folder + "/" + std::string(150, 's')}) {
    ASSERT_TRUE(listen_unix(path));
    EXPECT_EQ(connect_unix(path).error().code, Errc::not_found);
    const Result<Fd> listener = listen_unix(path);
    ASSERT_TRUE(listener);
    struct stat status{};
    ASSERT_EQ(stat(path.c_str(), &status), 0);
    EXPECT_EQ(status.st_mode & 0777, 0600U);

    const Result<Fd> client = connect_unix(path);
    const Fd server(loop->run(loop->accept(listener->get())));
    const Buffer sent = random_bytes(100, 1);
    const Buffer got = Buffer::zeroed(100);
    EXPECT_EQ(loop->run(loop->send_all(client->get(), sent.span())), 0);
    EXPECT_EQ(loop->run(loop->recv(server.get(), got.span())), 100);
    EXPECT_TRUE(same(sent.span(), got.span()));
    EXPECT_EQ(listen_unix(path).error().code, Errc::busy);
  }
  EXPECT_EQ(listen_unix(scratch.write("file", "precious")).error().code, Errc::refused);
}

TEST(Socket, ChecksTcpAddresses) {
  for (const char* bad : {"", "10809", ":10809", "127.0.0.1:", "127.0.0.1:65536", "127.0.0.1:1x"}) {
    EXPECT_EQ(listen_tcp(bad).error().code, Errc::invalid) << bad;
  }
  const Result<Fd> listener = listen_tcp("127.0.0.1:0");
  ASSERT_TRUE(listener);
  const std::string taken = fmt::format("127.0.0.1:{}", local_port(listener->get()));
  EXPECT_EQ(listen_tcp(taken).error().code, Errc::busy);
}

}  // namespace
}  // namespace nmraid::test
