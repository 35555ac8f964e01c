#include "devices/claim.h"

#include <unistd.h>

#include <cerrno>
#include <optional>
#include <utility>
#include <vector>

#include "async/sync.h"
#include "base/log.h"
#include "base/size.h"
#include "devices/transfer.h"

namespace nmraid {
namespace {

// The holder trusts a heartbeat for less time than others wait for the next.
constexpr int kTrustedBeats = 3;
constexpr int kLapseBeats = 5;
constexpr int kLooksPerBeat = 10;

using Sighting = std::optional<ClaimRecord>;

bool is_gone(int error) {
  return error != 0 && errc_from_errno(error) == Errc::gone;
}

// A bad sector here counts as no claim: it must not cost the member, and our write mends it.
Task<Result<Sighting>> read_claim(Runtime& runtime, std::shared_ptr<Device> device,
                                  const ClaimOptions& options, Duration limit) {
  const Buffer block = Buffer::allocate(kBlockSize);
  const int error = co_await transfer(runtime, device, IoKind::read, options.offset, block, limit);
  if (error == ETIMEDOUT || is_gone(error)) {
    co_return errno_error(error, "cannot read " + options.name);
  }
  co_return error == 0 ? decode_claim(block.span()) : Sighting();
}

// Gives what the block holds once it is clear that nobody is behind it.
Task<Result<Sighting>> await_vacancy(Runtime& runtime, std::shared_ptr<Device> device,
                                     const ClaimOptions& options) {
  Sighting first;
  Duration since{};
  for (;;) {
    const Duration asked = runtime.now();
    Result<Sighting> seen = co_await read_claim(runtime, device, options, options.read_timeout);
    if (!seen || !*seen || !(*seen)->held) co_return seen;
    const ClaimRecord claim = **seen;
    if (!first) {
      first = claim;
      since = runtime.now();
    }
    const bool local = options.host != 0 && claim.host == options.host;
    const bool gone = local ? static_cast<bool>(mark_presence(claim.token))
                            : claim == first && asked - since >= kLapseBeats * options.beat;
    if (gone) co_return seen;
    // A holder on this host gets a moment, since it may be closing the member just now.
    if (local ? asked - since >= options.beat : claim != first) {
      co_return fail(Errc::busy, "{} is in use by process {} on {} host; stop that array first",
                     options.name, claim.pid, local ? "this" : "another");
    }
    co_await sleep_for(runtime, options.beat / kLooksPerBeat);
  }
}

// Our claim on one device. It outlives the guard until it is released.
class Lease : public std::enable_shared_from_this<Lease> {
 public:
  Lease(Runtime& runtime, std::shared_ptr<Device> device, ClaimOptions options, Sighting found,
        std::shared_ptr<ClosingDevices> closing)
      : runtime_(&runtime),
        device_(std::move(device)),
        options_(std::move(options)),
        found_(found),
        closing_(std::move(closing)),
        changed_(runtime) {
    runtime.fill_random(ours_.token);
    ours_.host = options_.host;
    ours_.pid = getpid();
  }

  Device& device() const { return *device_; }

  void submit(const IoRequest& request, Device::Completion done) {
    if (closed_) return done(ENODEV);
    if (lost_) return done(ENOTCONN);
    if (request.kind == IoKind::flush) return flush(request, std::move(done));
    if (request.kind == IoKind::read) return device_->submit(request, std::move(done));
    if (runtime_->now() < trusted_until_) return write(request, std::move(done));
    waiting_.emplace_back(request, std::move(done));
    changed_.notify();
    if (!std::exchange(started_, true)) spawn(keep(shared_from_this()));
  }

  void watch(Runtime::Callback on_gone) {
    on_gone_ = on_gone;
    if (lost_) runtime_->post(on_gone_);
    device_->watch(std::move(on_gone));
  }

  void close() {
    if (std::exchange(closed_, true)) return;
    if (!started_) return device_->close();
    closing_->add();
    changed_.notify();
  }

 private:
  static Task<> keep(std::shared_ptr<Lease> self) {
    // With no mark, others on this host must watch the heartbeat like anybody else.
    const Result<Fd> mark = mark_presence(self->ours_.token);
    if (!mark) self->ours_.host = 0;
    while (!self->lost_ && (!self->closed_ || self->writes_ > 0)) {
      const int error = co_await self->renew();
      if (is_gone(error)) self->lost_ = true;
      self->admit_waiting(error);
      if (self->waiting_.empty() && (!self->closed_ || self->writes_ > 0)) {
        co_await self->changed_.wait_for(self->options_.beat);
      }
    }
    self->admit_waiting(ENOTCONN);
    if (self->lost_ && self->on_gone_) self->runtime_->post(self->on_gone_);
    if (!self->lost_) co_await self->release();
    self->device_->close();
    while (!self->closed_) co_await self->changed_.wait();
    self->closing_->remove();
  }

  // 0, or ENOTCONN when the member is no longer ours to write to.
  Task<int> verify() {
    const Result<Sighting> seen =
        co_await read_claim(*runtime_, device_, options_, Duration::max());
    if (!seen) co_return ENOTCONN;
    if (!*seen || *seen == found_ || (*seen)->token == ours_.token) co_return 0;
    log_error("{} was taken over by process {} of another daemon; no longer writing to it",
              options_.name, (*seen)->pid);
    co_return ENOTCONN;
  }

  Task<int> store(bool held) {
    ours_.held = held;
    ++ours_.beat;
    co_return co_await transfer(*runtime_, device_, IoKind::write, options_.offset,
                                encode_claim(ours_), Duration::max());
  }

  Task<int> renew() {
    int error = co_await verify();
    if (error != 0 || (closed_ && writes_ == 0)) co_return error;
    const Duration start = runtime_->now();
    nearly_due_ = start + options_.beat * 3 / 4;
    error = co_await store(true);
    if (error == 0 && start >= trusted_until_) {
      // Of two daemons that claim at once, the one that was overwritten learns of it here.
      co_await sleep_for(*runtime_, options_.beat / 20);
      error = co_await verify();
    }
    if (error == 0) trusted_until_ = start + kTrustedBeats * options_.beat;
    co_return error;
  }

  Task<> release() {
    if (ours_.beat == 0) co_return;
    const int error = co_await verify();
    if (error == 0) co_await store(false);
  }

  void admit_waiting(int error) {
    for (auto& [request, done] : std::exchange(waiting_, {})) {
      if (error != 0 || closed_) {
        done(closed_ ? ENODEV : error);
      } else {
        write(request, std::move(done));
      }
    }
  }

  // A heartbeat sends a disk's head away. That costs least just after a flush, when the disk has
  // nothing queued, so one that is nearly due goes then.
  void flush(const IoRequest& request, Device::Completion done) {
    device_->submit(request, [self = shared_from_this(), done = std::move(done)](int error) {
      if (self->runtime_->now() >= self->nearly_due_) self->changed_.notify();
      done(error);
    });
  }

  void write(const IoRequest& request, Device::Completion done) {
    ++writes_;
    device_->submit(request, [self = shared_from_this(), done = std::move(done)](int error) {
      if (--self->writes_ == 0 && self->closed_) self->changed_.notify();
      done(error);
    });
  }

  Runtime* runtime_;
  std::shared_ptr<Device> device_;
  ClaimOptions options_;
  // What the block held when the device was opened.
  Sighting found_;
  std::shared_ptr<ClosingDevices> closing_;
  Signal changed_;
  ClaimRecord ours_;
  Runtime::Callback on_gone_;
  Duration trusted_until_ = Duration::min();
  Duration nearly_due_ = Duration::max();
  std::vector<std::pair<IoRequest, Device::Completion>> waiting_;
  size_t writes_ = 0;
  bool started_ = false;
  bool closed_ = false;
  bool lost_ = false;
};

class ClaimedDevice final : public Device {
 public:
  explicit ClaimedDevice(std::shared_ptr<Lease> lease) : lease_(std::move(lease)) {}
  ClaimedDevice(const ClaimedDevice&) = delete;
  ClaimedDevice& operator=(const ClaimedDevice&) = delete;
  ~ClaimedDevice() override { lease_->close(); }

  uint64_t size() const override { return lease_->device().size(); }
  uint32_t sector_size() const override { return lease_->device().sector_size(); }
  bool remote() const override { return lease_->device().remote(); }
  bool rotational() const override { return lease_->device().rotational(); }
  bool has_fua() const override { return lease_->device().has_fua(); }
  bool has_discard() const override { return lease_->device().has_discard(); }
  void submit(const IoRequest& request, Completion done) override {
    lease_->submit(request, std::move(done));
  }
  void watch(Runtime::Callback on_gone) override { lease_->watch(std::move(on_gone)); }
  void close() override { lease_->close(); }

 private:
  std::shared_ptr<Lease> lease_;
};

}  // namespace

Task<Result<std::shared_ptr<Device>>> guard_with_claim(Runtime& runtime,
                                                       std::shared_ptr<Device> device,
                                                       ClaimOptions options,
                                                       std::shared_ptr<ClosingDevices> closing) {
  // Too small to be a member, which the caller says better than we could.
  if (device->size() < options.offset + kBlockSize) co_return device;
  const Result<Sighting> found = co_await await_vacancy(runtime, device, options);
  if (!found) {
    device->close();
    co_return found.error();
  }
  auto lease = std::make_shared<Lease>(runtime, device, options, *found, closing);
  co_return std::shared_ptr<Device>(std::make_shared<ClaimedDevice>(std::move(lease)));
}

}  // namespace nmraid
