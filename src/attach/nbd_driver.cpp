// Gives the kernel's nbd driver connections to our export, and replaces those that it closes.

#include <chrono>
#include <utility>
#include <vector>

#include "async/sync.h"
#include "attach/block_node.h"
#include "attach/driver.h"
#include "attach/kernel_nbd.h"
#include "base/log.h"
#include "os/blocking_call.h"

namespace nmraid {
namespace {

// The kernel drops a replacement that comes before it has seen the old socket die, and then we
// hear of a closed connection again. This keeps that from spinning.
constexpr auto kReplacementDelay = std::chrono::milliseconds(100);

constexpr auto kLookInterval = std::chrono::milliseconds(10);

// Our references to the kernel's ends. They must go once it has its own, or the server would not
// see it hang up.
struct Sockets {
  std::vector<Fd> owned;
  std::vector<int> numbers;
};

class NbdDriver final : public Driver {
 public:
  explicit NbdDriver(DriverContext context)
      : loop_(*context.loop),
        options_(*context.options),
        label_(std::move(context.label)),
        replacing_(loop_) {}

  Task<Result<std::string>> create(DeviceSpec spec) override {
    const Result<Sockets> sockets = open_sockets(kernel_nbd::kConnections);
    if (!sockets) co_return sockets.error();
    const auto connect = [&] { return kernel_nbd::connect(label_, spec, sockets->numbers); };
    const Result<std::string> node = co_await blocking_call(loop_, connect);
    if (node) serve(*node);
    co_return node;
  }

  Task<Status> adopt(std::string node) override {
    const Result<Sockets> sockets = open_sockets(kernel_nbd::kConnections);
    if (!sockets) co_return sockets.error();
    const auto reconnect = [&] { return kernel_nbd::reconnect(node, label_, sockets->numbers); };
    const Status connected = co_await blocking_call(loop_, reconnect);
    if (!connected) co_return connected;
    serve(node);
    // The last daemon may have ended within resize().
    co_await restore_timeout();
    co_return Status();
  }

  // While the kernel resizes, it waits for every request and takes no new socket. If a stall cost
  // all sockets then, the two would wait for each other. So no request may time out meanwhile.
  Task<Status> resize(uint64_t size) override {
    const auto relax = [&] {
      return kernel_nbd::set_timeout(node_, label_, kernel_nbd::kLongestWait);
    };
    if (Status relaxed = co_await blocking_call(loop_, relax); !relaxed) co_return relaxed;
    co_await outlast_older_requests();
    const auto tell = [&] { return kernel_nbd::resize(node_, label_, size); };
    const Status told = co_await blocking_call(loop_, tell);
    co_await restore_timeout();
    co_return told;
  }

  Task<> let_go() override {
    closed_.reset();
    co_await replacing_.join();
  }

 private:
  void serve(const std::string& node) {
    node_ = node;
    start_replacing();
  }

  // Requests with the usual timeout are gone when the device is idle, or else when they have had
  // the time to cost every socket. Either may also mean that they wait for a socket. Our flush then
  // waits too, until one is replaced, and we begin again.
  Task<> outlast_older_requests() {
    const auto flush = [this] { return block_node::flush(node_); };
    for (bool again = true; again;) {
      const uint64_t before = replacements_;
      const Duration limit =
          loop_.now() + (kernel_nbd::kConnections + 1) * kernel_nbd::kRequestTimeout;
      while (!block_node::is_idle(node_) && loop_.now() < limit)
        co_await sleep_for(loop_, kLookInterval);
      const Status flushed = co_await blocking_call(loop_, flush);
      if (!flushed) log_warning("{}", flushed.error().message);
      again = flushed && replacements_ != before;
    }
  }

  Task<> restore_timeout() {
    const auto restore = [this] {
      return kernel_nbd::set_timeout(node_, label_, kernel_nbd::kRequestTimeout);
    };
    const Status restored = co_await blocking_call(loop_, restore);
    if (!restored) log_warning("{}", restored.error().message);
  }

  Result<Sockets> open_sockets(unsigned count) {
    const auto on_closed = [this, weak = std::weak_ptr(closed_)] {
      const std::shared_ptr<unsigned> closed = weak.lock();
      if (!closed) return;
      ++*closed;
      start_replacing();
    };
    Sockets sockets;
    while (sockets.owned.size() < count) {
      const Result<int> socket = options_.connect(on_closed);
      if (!socket) return socket.error();
      sockets.owned.emplace_back(*socket);
      sockets.numbers.push_back(*socket);
    }
    return sockets;
  }

  bool lacks_sockets() const { return !node_.empty() && closed_ && *closed_ > 0; }

  void start_replacing() {
    if (lacks_sockets() && replacing_.running() == 0) replacing_.start(replace_sockets());
  }

  // The kernel gives up on a socket whose request is slow. This runs beside the driver's other
  // calls, since those may be waiting for the device.
  Task<> replace_sockets() {
    while (lacks_sockets()) {
      co_await sleep_for(loop_, kReplacementDelay);
      if (!lacks_sockets()) break;
      ++replacements_;
      const Result<Sockets> sockets = open_sockets(std::exchange(*closed_, 0));
      const auto replace = [&]() -> Status {
        if (block_node::find(label_) != node_) return Error{Errc::gone, ""};
        if (!sockets) return sockets.error();
        return kernel_nbd::reconnect(node_, label_, sockets->numbers);
      };
      const Status replaced = co_await blocking_call(loop_, replace);
      if (replaced) continue;
      if (replaced.error().code == Errc::gone) {
        closed_.reset();
      } else if (closed_) {
        log_warning("{}", replaced.error().message);
        if (!sockets) break;
        co_await sleep_for(loop_, std::chrono::seconds(1));
      }
    }
  }

  EventLoop& loop_;
  const AttachOptions& options_;
  std::string label_;
  std::string node_;
  TaskGroup replacing_;
  uint64_t replacements_ = 0;
  // How many connections are to be replaced. Null when none is any more.
  std::shared_ptr<unsigned> closed_ = std::make_shared<unsigned>(0);
};

}  // namespace

std::unique_ptr<Driver> make_nbd_driver(DriverContext context) {
  return std::make_unique<NbdDriver>(std::move(context));
}

}  // namespace nmraid
