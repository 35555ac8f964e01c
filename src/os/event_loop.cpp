#include "os/event_loop.h"

#include <poll.h>
#include <sys/eventfd.h>
#include <sys/random.h>

#include <algorithm>
#include <cerrno>
#include <cstdlib>
#include <string_view>

#include "async/sync.h"
#include "base/log.h"
#include "base/size.h"
#include "os/backend.h"
#include "os/worker_pool.h"

namespace nmraid {
namespace {

constexpr unsigned kMaxBlockingThreads = 2048;
// Callbacks that post callbacks run this many times over before I/O has its turn.
constexpr unsigned kPostRounds = 32;
// Small work goes to a thread in batches of up to the first. Less than the second stays here.
constexpr size_t kMostSmallWork = 96;
constexpr size_t kLeastSmallWork = 8;
constexpr size_t kSocketBytesWorthAThread = 256 * kKiB;

Result<std::unique_ptr<Backend>> try_io_uring(const EventLoopOptions& options) {
  const char* forbidden = std::getenv("NMRAID_NO_IO_URING");
  if (forbidden != nullptr && std::string_view(forbidden) == "1") {
    return fail(Errc::refused, "NMRAID_NO_IO_URING forbids io_uring");
  }
  if (!options.allow_io_uring) return fail(Errc::refused, "io_uring is turned off");
  return make_uring_backend();
}

}  // namespace

// An operation that a coroutine awaits.
struct EventLoop::Pending final : Operation::Listener {
  struct Awaiter : std::suspend_always {
    void await_suspend(std::coroutine_handle<> handle) const { pending->waiter = handle; }
    Pending* pending;
  };

  Awaiter completion() { return {{}, this}; }
  void completed(int outcome) override {
    result = outcome;
    waiter.resume();
  }

  Operation* operation = nullptr;
  std::coroutine_handle<> waiter;
  int result = 0;
  bool timed_out = false;
};

// Posts the completions of the jobs that workers have finished.
struct EventLoop::MailboxWatch final : Operation::Listener {
  explicit MailboxWatch(EventLoop& owner)
      : loop(&owner), operation{.fd = owner.mailbox_->bell(), .events = POLLIN, .listener = this} {
    loop->submit(operation);
  }

  void completed(int /*events*/) override {
    for (WorkItem& job : loop->mailbox_->take()) loop->post(std::move(job.done));
    loop->submit(operation);
  }

  EventLoop* loop;
  Operation operation;
};

Result<std::unique_ptr<EventLoop>> EventLoop::create(EventLoopOptions options) {
  Fd bell(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK));
  if (!bell) return errno_error(errno, "cannot start the event loop");
  std::unique_ptr<EventLoop> loop(new EventLoop(std::max(options.threads, 1U)));
  loop->mailbox_ = std::make_shared<Mailbox>(std::move(bell));
  loop->compute_pool_ = std::make_unique<WorkerPool>(loop->mailbox_, loop->threads_ - 1);
  loop->blocking_pool_ = std::make_unique<WorkerPool>(loop->mailbox_, kMaxBlockingThreads);
  if (auto uring = try_io_uring(options)) {
    loop->backend_ = std::move(*uring);
  } else {
    log_info("{}; using a thread pool", uring.error().message);
    loop->backend_ = make_poll_backend(*loop->blocking_pool_);
  }
  loop->mailbox_watch_ = std::make_unique<MailboxWatch>(*loop);
  return loop;
}

EventLoop::EventLoop(unsigned threads) : threads_(threads) {}
EventLoop::~EventLoop() = default;

Duration EventLoop::now() const {
  return std::chrono::steady_clock::now().time_since_epoch();
}

uint64_t EventLoop::unix_seconds() const {
  return std::chrono::system_clock::to_time_t(std::chrono::system_clock::now());
}

void EventLoop::post(Callback callback) {
  posted_.push_back(std::move(callback));
}

Runtime::TimerId EventLoop::after(Duration delay, Callback callback) {
  const Duration start = now();
  const Duration deadline = start + std::clamp(delay, Duration::zero(), kForever - start);
  timers_.emplace(std::pair(deadline, ++last_timer_), std::move(callback));
  deadlines_.emplace(last_timer_, deadline);
  return last_timer_;
}

void EventLoop::cancel(TimerId timer) {
  if (const auto deadline = deadlines_.extract(timer)) timers_.erase({deadline.mapped(), timer});
}

void EventLoop::offload(Callback work, Callback done) {
  if (threads_ > 1) return compute_pool_->run(std::move(work), std::move(done));
  work();
  post(std::move(done));
}

void EventLoop::offload_small(Callback work, Callback done) {
  if (small_work_.empty()) {
    small_work_.reserve(kMostSmallWork);
    post([this] { send_off_small_work(); });
  }
  small_work_.push_back({std::move(work), std::move(done)});
  if (small_work_.size() == kMostSmallWork) send_off_small_work();
}

void EventLoop::send_off_small_work() {
  if (small_work_.empty()) return;
  const auto batch = std::make_shared<std::vector<WorkItem>>(std::exchange(small_work_, {}));
  const auto work = [items = batch.get()] {
    for (const WorkItem& item : *items) item.work();
  };
  const auto done = [batch] {
    for (const WorkItem& item : *batch) item.done();
  };
  if (batch->size() >= kLeastSmallWork) return offload(work, done);
  work();
  post(done);
}

void EventLoop::offload_blocking(Callback work, Callback done) {
  blocking_pool_->run(std::move(work), std::move(done));
}

Task<> EventLoop::run_blocking(Callback work) {
  Signal done(*this);
  offload_blocking(std::move(work), [&done] { done.notify(); });
  co_await done.wait();
}

void EventLoop::fill_random(std::span<uint8_t> bytes) {
  while (!bytes.empty()) {
    const ssize_t got = getrandom(bytes.data(), bytes.size(), 0);
    require(got > 0 || errno == EINTR, "the kernel gives random bytes");
    if (got > 0) bytes = bytes.subspan(got);
  }
}

// A timer fires only after the wait that follows its creation, so a zero delay lets I/O run first.
void EventLoop::turn() {
  Duration limit = kForever;
  if (!posted_.empty()) {
    limit = Duration::zero();
  } else if (!timers_.empty()) {
    limit = timers_.begin()->first.first - now();
  }
  const TimerId newest = last_timer_;
  ++turns_;
  backend_->wait(limit);
  run_posted();
  run_timers(newest);
  run_posted();
}

void EventLoop::run_posted() {
  for (unsigned round = 0; round < kPostRounds && !posted_.empty(); ++round) {
    running_.swap(posted_);
    for (Callback& callback : running_) std::exchange(callback, nullptr)();
    running_.clear();
  }
}

void EventLoop::run_timers(TimerId newest) {
  if (timers_.empty()) return;
  const Duration moment = now();
  while (!timers_.empty()) {
    const auto [deadline, id] = timers_.begin()->first;
    if (deadline > moment || id > newest) break;
    deadlines_.erase(id);
    timers_.extract(timers_.begin()).mapped()();
  }
}

void EventLoop::submit(Operation& operation) {
  backend_->submit(operation);
}

Task<int> EventLoop::perform(Operation request, Duration limit) {
  Pending pending;
  pending.operation = &request;
  request.listener = &pending;
  TimerId timer = 0;
  if (limit != kForever) {
    timer = after(limit, [this, &pending] {
      pending.timed_out = true;
      backend_->cancel(*pending.operation);
    });
  }
  pending_.push_back(&pending);
  submit(request);
  co_await pending.completion();
  std::erase(pending_, &pending);
  if (timer != 0) cancel(timer);
  if (pending.timed_out && pending.result == -ECANCELED) co_return -ETIMEDOUT;
  co_return pending.result;
}

// A peer that stalls keeps its thread. The others then fall back on the loop.
Task<int> EventLoop::perform_bulk(Operation request) {
  size_t bytes = 0;
  for (const iovec& piece : request.pieces) bytes += piece.iov_len;
  if (bytes >= kSocketBytesWorthAThread && copying_threads_ + 1 < threads_) {
    int result = 0;
    const Callback copy = [&] { result = request.call(Operation::Sockets::wait); };
    ++copying_threads_;
    co_await run_blocking(copy);
    --copying_threads_;
    if (result != -EAGAIN && result != -EINTR) co_return result;
  }
  co_return co_await perform(request, kForever);
}

void EventLoop::cancel_io(int fd) {
  for (const Pending* pending : pending_) {
    if (pending->operation->fd == fd) backend_->cancel(*pending->operation);
  }
}

Task<int> EventLoop::accept(int listener) {
  return perform({.kind = Operation::Kind::accept, .fd = listener}, kForever);
}

Task<int> EventLoop::recv(int socket, std::span<uint8_t> into, Duration limit) {
  const iovec piece{into.data(), into.size()};
  const Operation request{.kind = Operation::Kind::recv, .fd = socket, .pieces = {&piece, 1}};
  co_return co_await perform(request, limit);
}

Task<int> EventLoop::send(int socket, std::span<const iovec> pieces, Duration limit) {
  return perform({.kind = Operation::Kind::send, .fd = socket, .pieces = pieces}, limit);
}

Task<int> EventLoop::recv_bulk(int socket, std::span<uint8_t> into) {
  const iovec piece{into.data(), into.size()};
  const Operation request{.kind = Operation::Kind::recv, .fd = socket, .pieces = {&piece, 1}};
  co_return co_await perform_bulk(request);
}

Task<int> EventLoop::send_bulk(int socket, std::span<const iovec> pieces) {
  if (threads_ < kThreadsToSpreadReads) return send(socket, pieces);
  return perform_bulk({.kind = Operation::Kind::send, .fd = socket, .pieces = pieces});
}

Task<int> EventLoop::send_all(int socket, Bytes bytes, Duration limit) {
  const Duration start = now();
  while (!bytes.empty()) {
    const iovec piece{const_cast<uint8_t*>(bytes.data()), bytes.size()};
    const Duration left = limit == kForever ? kForever : limit - (now() - start);
    if (left < Duration::zero()) co_return -ETIMEDOUT;
    const int sent = co_await send(socket, std::span(&piece, 1), left);
    if (sent < 0) co_return sent;
    bytes = bytes.subspan(sent);
  }
  co_return 0;
}

Task<int> EventLoop::poll(int fd, int events, Duration limit) {
  return perform({.kind = Operation::Kind::poll, .fd = fd, .events = events}, limit);
}

}  // namespace nmraid
