// Runs a ublk server for the device.

#include <optional>
#include <utility>

#include "attach/block_node.h"
#include "attach/driver.h"
#include "os/blocking_call.h"
#include "ublk/control.h"
#include "ublk/server.h"

namespace nmraid {
namespace {

// If a daemon ends while it holds every request that the queue has room for, the kernel notices
// only when one of them times out. While a daemon lives, a timeout has no effect.
constexpr uint64_t kRequestTimeoutMilliseconds = 2000;

class UblkDriver final : public Driver {
 public:
  explicit UblkDriver(DriverContext context) : context_(std::move(context)) {}

  Task<Result<std::string>> create(DeviceSpec spec) override {
    const auto add = [&] { return ublk::add(spec); };
    const Result<std::string> node = co_await blocking_call(*context_.loop, add);
    if (!node) co_return node;
    const Status serving = co_await serve(*node);
    const auto start = [&] {
      block_node::set_unscanned(*node, spec.hide_contents || context_.options->name.is_snapshot());
      Status started = serving ? ublk::start(*node) : serving;
      if (started) started = block_node::put_label(*node, context_.label);
      block_node::set_unscanned(*node, false);
      if (started) block_node::set_queue(*node, "io_timeout", kRequestTimeoutMilliseconds);
      if (!started) static_cast<void>(ublk::remove(*node));
      return started;
    };
    const Status started = co_await blocking_call(*context_.loop, start);
    if (!started) co_return started.error();
    co_return node;
  }

  Task<Status> adopt(std::string node) override {
    const auto begin = [&] { return ublk::begin_recovery(node); };
    const auto end = [&] { return ublk::end_recovery(node); };
    Status status = co_await blocking_call(*context_.loop, begin);
    if (status) status = co_await serve(node);
    if (status) status = co_await blocking_call(*context_.loop, end);
    co_return status;
  }

  Task<Status> resize(uint64_t size) override {
    const auto tell = [&] { return ublk::resize(node_, size); };
    co_return co_await blocking_call(*context_.loop, tell);
  }

  Task<> let_go() override {
    if (server_) co_await server_->stop();
    server_.reset();
  }

 private:
  Task<Status> serve(std::string node) {
    const auto open = [&] { return ublk::Queue::open(node); };
    Result<std::unique_ptr<ublk::Queue>> queue = co_await blocking_call(*context_.loop, open);
    if (!queue) co_return queue.error();
    node_ = node;
    const AttachOptions& options = *context_.options;
    server_.emplace(*context_.loop, *context_.volume, *options.stats, *options.ublk_memory,
                    std::move(*queue));
    co_return Status();
  }

  DriverContext context_;
  std::string node_;
  std::optional<ublk::Server> server_;
};

}  // namespace

std::unique_ptr<Driver> make_ublk_driver(DriverContext context) {
  return std::make_unique<UblkDriver>(std::move(context));
}

}  // namespace nmraid
