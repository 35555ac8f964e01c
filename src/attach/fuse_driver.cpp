// nbdfuse keeps the one connection that it is given, so there is nothing to do once it runs.

#include <utility>

#include "attach/driver.h"
#include "attach/fuse_loop.h"
#include "os/blocking_call.h"

namespace nmraid {
namespace {

class FuseDriver final : public Driver {
 public:
  explicit FuseDriver(DriverContext context) : context_(std::move(context)) {}

  Task<Result<std::string>> create(DeviceSpec spec) override {
    const AttachOptions& options = *context_.options;
    Result<Fd> socket = options.connect_with_handshake();
    if (!socket) co_return socket.error();
    const auto connect = [&] {
      return fuse_loop::connect(context_.label, std::move(*socket), options.run_dir, spec);
    };
    const Result<std::string> node = co_await blocking_call(*context_.loop, connect);
    if (node) co_return node;
    co_return fail(node.error().code,
                   "this kernel has no nbd driver, and the other way needs root, nbdfuse and a "
                   "loop device: {}",
                   node.error().message);
  }

  Task<Status> adopt(std::string node) override {
    co_return fail(Errc::unsupported, "{} has lost its connection for good", node);
  }

  Task<Status> resize(uint64_t /*size*/) override {
    co_return fail(Errc::unsupported, "nbdfuse cannot follow a resize");
  }

  Task<> let_go() override { co_return; }

 private:
  DriverContext context_;
};

}  // namespace

std::unique_ptr<Driver> make_fuse_driver(DriverContext context) {
  return std::make_unique<FuseDriver>(std::move(context));
}

}  // namespace nmraid
