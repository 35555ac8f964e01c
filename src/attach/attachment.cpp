#include "attach/attachment.h"

#include <chrono>
#include <optional>
#include <utility>

#include "async/sync.h"
#include "attach/block_node.h"
#include "attach/driver.h"
#include "attach/host_device.h"
#include "attach/kernel_nbd.h"
#include "base/log.h"
#include "os/blocking_call.h"
#include "os/bounded_call.h"

namespace nmraid {
namespace {

// For a look at the members' paths, which may lie on a file system that hangs.
constexpr auto kLookLimit = std::chrono::seconds(2);

class HostAttachment final : public Attachment {
 public:
  HostAttachment(EventLoop& loop, Volume& volume, AttachOptions options)
      : loop_(loop),
        volume_(volume),
        options_(std::move(options)),
        host_(options_.name, options_.run_dir),
        turn_(loop, 1) {}

  Task<Status> resume(bool writes_may_be_lost, bool array_read_only) override {
    const auto turn = co_await turn_.acquire();
    const Status resumed = co_await take_over(writes_may_be_lost, array_read_only);
    const auto waits = [this] { return host_.waits(); };
    if (!resumed) stranded_ = co_await blocking_call(loop_, waits);
    co_return resumed;
  }

  Task<Result<AttachedDevice>> attach(DeviceChoice choice, DeviceChoice defaults) override {
    if (Status valid = choice.check(); !valid) co_return valid.error();
    const auto turn = co_await turn_.acquire();
    co_await notice_removal();
    if (!device_) {
      const DeviceChoice usual{"nbd", kBlockSize};
      const DeviceChoice complete = choice.completed_by(defaults).completed_by(usual);
      if (Status made = co_await create(complete); !made) co_return made.error();
    }
    const DeviceChoice present = device_->choice();
    if (choice.completed_by(present) == present) co_return *device_;
    co_return fail(
        Errc::busy,
        "{0} is attached through {1}, with sectors of {2} bytes{3}; to change that, first "
        "run 'nmraid detach {0}'",
        options_.name.title(), device_->driver, device_->sector_size,
        choice.hide_contents && !present.hide_contents ? " and its contents shown" : "");
  }

  Task<Status> detach(bool force) override {
    const auto turn = co_await turn_.acquire();
    if (!device_) {
      const auto abandon = [this] { return host_.abandon(); };
      if (!force) co_return Status();
      const Status abandoned = co_await blocking_call(loop_, abandon);
      if (abandoned) stranded_ = false;
      co_return abandoned;
    }
    const auto remove = [this] { return host_.remove(device_->node); };
    if (Status removed = co_await blocking_call(loop_, remove); !removed) co_return removed;
    host_.forget();
    co_await let_go();
    co_return Status();
  }

  Task<Status> check_unused() override {
    const auto turn = co_await turn_.acquire();
    co_await notice_removal();
    if (!device_) co_return Status();
    const auto check = [this] {
      const Result<Fd> claim = block_node::claim(device_->node);
      return claim ? Status() : claim.error();
    };
    co_return co_await blocking_call(loop_, check);
  }

  Task<Status> resize() override {
    const auto turn = co_await turn_.acquire();
    co_return co_await tell_size();
  }

  Task<Status> rename(std::string volume) override {
    const auto turn = co_await turn_.acquire();
    co_await notice_removal();
    DeviceName name = options_.name;
    name.volume = volume;
    const HostDevice renamed(name, options_.run_dir);
    if (device_) {
      const auto relink = [&] {
        block_node::unpublish(device_->node, device_->path);
        return renamed.publish(device_->node, device_->choice());
      };
      const Result<AttachedDevice> linked = co_await blocking_call(loop_, relink);
      if (!linked) co_return linked.error();
      device_->path = linked->path;
    }
    options_.name = name;
    host_ = renamed;
    co_return Status();
  }

  Task<> leave() override {
    const auto turn = co_await turn_.acquire();
    if (!device_) co_return;
    const auto leave_device = [this] {
      if (host_.remove(device_->node)) return Status();
      if (device_->can_wait) {
        log_info("{} is in use, and waits for the next daemon", device_->path);
        return Status();
      }
      log_error("{} is in use, and fails from now on: nbdfuse cannot wait", device_->path);
      return host_.cut_off(device_->node);
    };
    const Status left = co_await blocking_call(loop_, leave_device);
    if (!left) log_error("{}", left.error().message);
    co_await let_go();
  }

  const AttachedDevice* device() const override { return device_ ? &*device_ : nullptr; }
  bool stranded() const override { return stranded_; }
  const DeviceName& name() const override { return options_.name; }

 private:
  Task<Status> take_over(bool writes_may_be_lost, bool array_read_only) {
    const auto inherit = [&] { return host_.inherit(writes_may_be_lost, array_read_only); };
    const Result<HostDevice::Legacy> legacy = co_await blocking_call(loop_, inherit);
    if (!legacy) co_return legacy.error();
    if (!legacy->wanted) co_return Status();
    if (!legacy->waiting_node) co_return co_await create(*legacy->wanted);
    if (Status adopted = co_await adopt(*legacy->waiting_node, *legacy->wanted); !adopted) {
      co_return adopted;
    }
    if (Status told = co_await tell_size(); !told) log_warning("{}", told.error().message);
    co_return Status();
  }

  DriverContext context() const { return {&loop_, &volume_, &options_, host_.label()}; }

  Task<DeviceSpec> describe_volume(DeviceChoice choice) {
    const ArrayLayout layout = options_.layout();
    const std::function<bool()> look = [layout] { return any_rotational(layout.members); };
    const std::optional<bool> rotational = co_await bounded_call(loop_, kLookLimit, look);
    DeviceSpec spec{.size = volume_.size(),
                    .read_only = volume_.read_only(),
                    .sector_size = choice.sector_size,
                    .rotational = rotational.value_or(false),
                    .hide_contents = choice.hide_contents};
    choose_io_sizes(spec, layout, options_.request_memory);
    co_return spec;
  }

  Task<Status> create(DeviceChoice choice) {
    if (volume_.size() == 0) {
      co_return fail(Errc::refused,
                     "{0} has the size 0; first give it one with 'nmraid resize {0}'",
                     options_.name.title());
    }
    const auto prepare = [&] {
      const Status free = host_.make_way();
      return free ? host_.tell_udev(choice) : free;
    };
    if (Status ready = co_await blocking_call(loop_, prepare); !ready) co_return ready;
    if (choice.driver == "ublk") {
      driver_ = make_ublk_driver(context());
    } else {
      const auto probe = [] { return kernel_nbd::available(); };
      const bool has_nbd = co_await blocking_call(loop_, probe);
      driver_ = has_nbd ? make_nbd_driver(context()) : make_fuse_driver(context());
    }
    const DeviceSpec spec = co_await describe_volume(choice);
    const Result<std::string> node = co_await driver_->create(spec);
    const auto publish = [&]() -> Result<AttachedDevice> {
      if (node) return host_.publish_new(*node, choice, spec);
      block_node::remove_properties(options_.name.device);
      return node.error();
    };
    const Result<AttachedDevice> made = co_await blocking_call(loop_, publish);
    co_return co_await keep(made, "attached");
  }

  Task<Status> adopt(std::string node, DeviceChoice choice) {
    driver_ = block_node::is_ublk(node) ? make_ublk_driver(context()) : make_nbd_driver(context());
    const Status adopted = co_await driver_->adopt(node);
    const auto publish = [&]() -> Result<AttachedDevice> {
      if (adopted) return host_.publish(node, choice);
      return fail(adopted.error().code,
                  "{}; its requests wait until 'nmraid restart {}' tries again",
                  adopted.error().message, options_.name.array);
    };
    const Result<AttachedDevice> taken = co_await blocking_call(loop_, publish);
    co_return co_await keep(taken, "took over");
  }

  Task<Status> keep(const Result<AttachedDevice>& device, const char* how) {
    if (!device) {
      co_await let_go();
      co_return device.error();
    }
    device_ = *device;
    stranded_ = false;
    log_info("{} {} as {}", how, device->node, device->path);
    co_return Status();
  }

  Task<Status> tell_size() {
    const uint64_t size = volume_.size();
    if (!device_ || device_->size == size) co_return Status();
    const Status told = co_await driver_->resize(size);
    if (told) device_->size = size;
    const Runtime::Callback hide = [this] { block_node::drop_partitions(device_->node); };
    // The kernel reads the partition table again.
    if (told && device_->hide_contents) co_await loop_.run_blocking(hide);
    if (told || told.error().code != Errc::unsupported) co_return told;
    co_return fail(Errc::unsupported,
                   "{} keeps its size until it is detached and attached again: {}", device_->path,
                   told.error().message);
  }

  // The admin may have removed the device with nbd-client or losetup.
  Task<> notice_removal() {
    if (!device_) co_return;
    const auto find = [this] { return block_node::find(host_.label()); };
    const std::optional<std::string> node = co_await blocking_call(loop_, find);
    if (node != device_->node) co_await let_go();
  }

  Task<> let_go() {
    co_await driver_->let_go();
    driver_.reset();
    device_.reset();
  }

  EventLoop& loop_;
  Volume& volume_;
  AttachOptions options_;
  HostDevice host_;
  Semaphore turn_;
  // Between turns there are both or neither.
  std::unique_ptr<Driver> driver_;
  std::optional<AttachedDevice> device_;
  bool stranded_ = false;
};

}  // namespace

std::unique_ptr<Attachment> Attachment::make(EventLoop& loop, Volume& volume,
                                             AttachOptions options) {
  return std::make_unique<HostAttachment>(loop, volume, std::move(options));
}

}  // namespace nmraid
