#pragma once

#include <libnbd.h>
#include <sys/socket.h>

#include <array>
#include <atomic>
#include <future>
#include <map>
#include <thread>

#include "nbd/protocol.h"
#include "nbd/server.h"
#include "os/socket.h"
#include "unit/io/scratch.h"

namespace nmraid::test {

// A volume in memory. Tests steer and watch it from their own thread, through the atomics.
class MemoryVolume final : public Volume {
 public:
  static constexpr uint64_t kSize = 72 * kMiB;
  static constexpr uint64_t kNowhere = UINT64_MAX;

  uint64_t size() const override { return kSize; }
  bool read_only() const override { return is_read_only; }

  Task<Result<Buffers>> read(ByteRange range) override {
    const Status status = co_await enter(range);
    if (!status) co_return status.error();
    bytes_read += range.length;
    co_return cut(Buffer::copy_of(bytes_.span().subspan(range.offset, range.length)), 5000);
  }
  Task<Status> write(uint64_t offset, Buffer data) override {
    const ByteRange range{offset, data.size()};
    const Status status = co_await enter(range);
    if (status) std::memcpy(bytes_.data() + offset, data.data(), data.size());
    unaligned_edges += (offset % kBlockSize != 0 ? 1 : 0) + (range.end() % kBlockSize != 0 ? 1 : 0);
    ++unflushed;
    co_return status;
  }
  Task<Status> zero(ByteRange range, Zeroing how) override {
    const Status status = co_await enter(range);
    if (status) std::memset(bytes_.data() + range.offset, 0, range.length);
    ++(how == Zeroing::release ? released : stored);
    ++unflushed;
    co_return status;
  }
  Task<Status> flush() override {
    unflushed = 0;
    co_return Status();
  }
  Task<Status> prefetch(ByteRange range) override { return enter(range); }
  // Every other block is a hole.
  Task<Result<std::vector<Extent>>> extents(ByteRange range) override {
    std::vector<Extent> list;
    for (uint64_t at = range.offset; at < range.end(); at += list.back().length) {
      list.push_back({kBlockSize - at % kBlockSize, at / kBlockSize % 2 == 1});
    }
    co_return list;
  }

  Runtime* runtime = nullptr;
  std::atomic<bool> is_read_only = false;
  // Calls that touch these offsets fail, or wait.
  std::atomic<uint64_t> failing = kNowhere;
  std::atomic<Errc> failure = Errc::io;
  std::atomic<uint64_t> held = kNowhere;
  std::atomic<uint64_t> bytes_waiting = 0;
  std::atomic<uint64_t> bytes_read = 0;
  std::atomic<unsigned> unflushed = 0;
  std::atomic<unsigned> released = 0;
  std::atomic<unsigned> stored = 0;
  std::atomic<unsigned> unaligned_edges = 0;

 private:
  Task<Status> enter(ByteRange range) {
    require(range.offset < kSize && range.length <= kSize - range.offset, "the range is checked");
    bytes_waiting += range.length;
    while (held - range.offset < range.length) {
      co_await sleep_for(*runtime, std::chrono::milliseconds(1));
    }
    bytes_waiting -= range.length;
    if (failing - range.offset < range.length) co_return Error{failure, "planned"};
    co_return Status();
  }

  // calloc() touches no page, which spares every test 72 MiB of faults.
  std::unique_ptr<void, decltype(&free)> memory_{calloc(kSize, 1), free};
  Buffer bytes_ = Buffer::borrow(static_cast<uint8_t*>(memory_.get()), kSize);
};

// Offers volumes whose keys are their names. The first also answers to the empty name.
class MemoryExports final : public NbdExports {
 public:
  void add(const std::string& name, Volume& volume) { volumes_.emplace_back(name, &volume); }

  std::vector<std::string> names() const override {
    std::vector<std::string> list;
    list.reserve(volumes_.size());
    for (const auto& [name, volume] : volumes_) list.push_back(name);
    return list;
  }
  OpenedExport open(std::string_view name, const Peer& /*client*/) override {
    for (const auto& [known, volume] : volumes_) {
      if (!name.empty() && name != known) continue;
      return std::shared_ptr<NbdExport>(std::make_shared<Hold>(*this, known, *volume));
    }
    return Error{Errc::not_found, "no such export"};
  }
  OpenedExport open_key(const std::string& key, const Peer& client) override {
    return open(key, client);
  }

  // The bitmaps of every export. Set them before the server starts.
  std::map<std::string, NbdChanges> changes;
  std::atomic<bool> writes_refused = false;
  std::atomic<unsigned> holds = 0;

 private:
  class Hold final : public NbdExport {
   public:
    Hold(MemoryExports& owner, std::string name, Volume& volume)
        : owner_(&owner), name_(std::move(name)), volume_(&volume) {
      ++owner_->holds;
    }
    ~Hold() override { --owner_->holds; }

    Volume& volume() const override { return *volume_; }
    std::string name() const override { return name_; }
    std::string key() const override { return name_; }
    bool claim_writing() override { return !owner_->writes_refused; }
    bool is_only_writer() const override { return false; }
    std::vector<NbdBitmap> bitmaps() const override {
      std::vector<NbdBitmap> list;
      list.reserve(owner_->changes.size());
      for (const auto& [name, ranges] : owner_->changes) list.push_back({name, name});
      return list;
    }
    Task<Result<NbdChanges>> changes(std::string bitmap_key, ByteRange range) override {
      const NbdChanges& known = owner_->changes.at(bitmap_key);
      if (known.end <= range.offset) co_return fail(Errc::io, "planned");
      co_return known;
    }

   private:
    MemoryExports* owner_;
    std::string name_;
    Volume* volume_;
  };

  std::vector<std::pair<std::string, Volume*>> volumes_;
};

// Speaks the protocol by hand, to do what libnbd will not.
class RawClient {
 public:
  struct Reply {
    nbd::Failure failure;
    uint64_t cookie;
    bool operator==(const Reply&) const = default;
  };

  explicit RawClient(Fd socket) : socket_(std::move(socket)) {}

  int fd() const { return socket_.get(); }
  bool send(Bytes bytes) const {
    return ::send(fd(), bytes.data(), bytes.size(), MSG_NOSIGNAL) == std::ssize(bytes);
  }
  // Fewer bytes when the server closes the connection.
  std::vector<uint8_t> receive(size_t size) const {
    std::vector<uint8_t> bytes(size);
    if (size > 0) bytes.resize(std::max<ssize_t>(recv(fd(), bytes.data(), size, MSG_WAITALL), 0));
    return bytes;
  }
  bool closed() const { return receive(1).empty(); }

  void greet() const {
    receive(18);
    send(nbd::Message().add(uint32_t{3}).bytes);
  }
  // The type of the last reply.
  nbd::OptionReply option(nbd::Option code, const nbd::Message& data = {}) const {
    send(nbd::Message()
             .add(nbd::kOptionMagic, code, static_cast<uint32_t>(data.bytes.size()))
             .bytes);
    send(data.bytes);
    return option_reply();
  }
  nbd::OptionReply option_reply() const {
    for (;;) {
      const std::vector<uint8_t> header = receive(20);
      if (header.size() < 20) return {};
      receive(nbd::load<uint32_t>(&header[16]));
      const auto type = nbd::load<nbd::OptionReply>(&header[12]);
      if (type == nbd::OptionReply::ack || type >= nbd::OptionReply::unsupported) return type;
    }
  }
  void request(nbd::Command command, uint64_t cookie, uint64_t offset, uint32_t length) const {
    send(
        nbd::Message().add(nbd::kRequestMagic, uint16_t{0}, command, cookie, offset, length).bytes);
  }
  std::optional<Reply> reply() const {
    const std::vector<uint8_t> header = receive(16);
    if (header.size() < 16) return std::nullopt;
    return Reply{nbd::load<nbd::Failure>(&header[4]), nbd::load<uint64_t>(&header[8])};
  }

 private:
  Fd socket_;
};

using Client = std::unique_ptr<nbd_handle, decltype(&nbd_close)>;

// Runs a server on a thread of its own, so that tests can use blocking clients.
class ServerTest : public testing::TestWithParam<bool> {
 protected:
  ServerTest() { exports.add("tank", volume); }
  void TearDown() override { stop(); }

  void start() {
    Result<Fd> local = listen_unix(socket);
    Result<Fd> tcp = listen_tcp("127.0.0.1:0");
    port = local_port(tcp->get());
    std::promise<void> started;
    thread_ = std::thread([&] {
      const auto loop = std::move(*EventLoop::create({.threads = 3, .allow_io_uring = GetParam()}));
      volume.runtime = loop.get();
      auto server = std::move(*NbdServer::create(*loop, exports, options));
      server->serve(std::move(*local));
      server->serve(std::move(*tcp));
      if (only_tank) server->serve_only(std::move(only_tank), "tank");
      in_process = std::move(*server->connect_in_process(*exports.open("tank", {}),
                                                         [this] { ++in_process_closings; }));
      started.set_value();
      std::array<uint8_t, 1> byte{};
      while (loop->run(loop->recv(stop_line_.first.get(), byte)) > 0) {
        loop->run(server->pause());
        std::vector<NbdSession> sessions = server->take_paused();
        server = std::move(*NbdServer::create(*loop, exports, options));
        for (NbdSession& session : sessions) EXPECT_TRUE(server->resume(std::move(session)));
        ++hand_overs;
      }
      loop->run(server->stop());
      final_stats = *options.stats;
    });
    started.get_future().wait();
  }
  // A new server takes the connections, and listens nowhere.
  void begin_hand_over() const { ::send(stop_line_.second.get(), "x", 1, 0); }
  void begin_stop() { stop_line_.second.reset(); }
  void stop() {
    begin_stop();
    if (thread_.joinable()) thread_.join();
  }

  // With libnbd's own checks off, so that the server's are reached.
  static Client new_client() {
    Client client(nbd_create(), nbd_close);
    nbd_set_strict_mode(client.get(), 0);
    nbd_add_meta_context(client.get(), LIBNBD_CONTEXT_BASE_ALLOCATION);
    return client;
  }
  Client connect(bool structured = true) const {
    Client client = new_client();
    nbd_set_request_structured_replies(client.get(), structured);
    EXPECT_EQ(nbd_connect_unix(client.get(), socket.c_str()), 0) << nbd_get_error();
    return client;
  }
  RawClient dial() const { return RawClient(std::move(*connect_unix(socket))); }
  RawClient connect_raw() const {
    RawClient client = dial();
    client.greet();
    EXPECT_EQ(client.option(nbd::Option::go, nbd::Message().add(uint32_t{0}, uint16_t{0})),
              nbd::OptionReply::ack);
    return client;
  }

  static void expect_round_trip(const Client& client, uint64_t offset, size_t size) {
    const Buffer data = random_bytes(size, offset + size);
    const Buffer back = Buffer::zeroed(size);
    ASSERT_EQ(nbd_pwrite(client.get(), data.data(), size, offset, 0), 0) << nbd_get_error();
    ASSERT_EQ(nbd_pread(client.get(), back.data(), size, offset, 0), 0) << nbd_get_error();
    EXPECT_TRUE(same(data.span(), back.span()));
  }

  template <typename Condition>
  static void wait_until(Condition condition) {
    poll_until(condition, [](Duration span) { std::this_thread::sleep_for(span); });
  }

  Scratch scratch;
  std::string socket = scratch / "tank.nbd";
  uint16_t port = 0;
  MemoryVolume volume;
  MemoryExports exports;
  // If set before the start, a listener that leads to that export alone.
  Fd only_tank;
  NbdServerOptions options;
  Fd in_process;
  std::atomic<unsigned> in_process_closings = 0;
  std::atomic<unsigned> hand_overs = 0;
  ClientStats final_stats;

 private:
  std::pair<Fd, Fd> stop_line_ = std::move(*socket_pair());
  std::thread thread_;
};

// The errno of a libnbd call; 0 when it succeeded.
inline int error_of(int result) {
  return result < 0 ? nbd_get_errno() : 0;
}

}  // namespace nmraid::test
