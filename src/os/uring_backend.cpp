#include <liburing.h>

#include <array>
#include <cerrno>
#include <utility>
#include <vector>

#include "os/backend.h"

namespace nmraid {
namespace {

class UringBackend final : public Backend {
 public:
  UringBackend() = default;
  UringBackend(const UringBackend&) = delete;
  UringBackend& operator=(const UringBackend&) = delete;
  ~UringBackend() override {
    if (ready_) io_uring_queue_exit(&ring_);
  }

  Status set_up() {
    // From Linux 6.1, completions wait for us to ask and do not interrupt our work.
    int result = io_uring_queue_init(kEntries, &ring_,
                                     IORING_SETUP_SINGLE_ISSUER | IORING_SETUP_DEFER_TASKRUN);
    if (result == -EINVAL) result = io_uring_queue_init(kEntries, &ring_, 0);
    if (result < 0) return errno_error(-result, "io_uring is not available");
    ready_ = true;
    if ((ring_.features & IORING_FEAT_EXT_ARG) == 0) {
      return fail(Errc::unsupported, "io_uring needs Linux 5.11 or later");
    }
    // By default there are four kernel workers a core, and one hung member would take them all.
    std::array<unsigned, 2> workers = {kMaxKernelWorkers, 0};
    io_uring_register_iowq_max_workers(&ring_, workers.data());
    return {};
  }

  void submit(Operation& operation) override {
    io_uring_sqe* entry = next_entry();
    prepare(entry, operation);
    io_uring_sqe_set_data(entry, &operation);
  }

  void cancel(Operation& operation) override {
    // Entries are taken in order, so this cannot hit a later operation at the same address.
    io_uring_sqe* entry = next_entry();
    io_uring_prep_cancel(entry, &operation, 0);
    io_uring_sqe_set_data(entry, nullptr);
  }

  void wait(Duration limit) override {
    if (limit <= Duration::zero() || !completed_.empty()) {
      check(io_uring_submit_and_get_events(&ring_));
    } else if (limit == Duration::max()) {
      check(io_uring_submit_and_wait(&ring_, 1));
    } else {
      __kernel_timespec timeout{limit.count() / std::nano::den, limit.count() % std::nano::den};
      io_uring_cqe* first = nullptr;
      check(io_uring_submit_and_wait_timeout(&ring_, &first, 1, &timeout, nullptr));
    }
    collect();
    delivering_.swap(completed_);
    for (const auto& [operation, result] : delivering_) operation->listener->completed(result);
    delivering_.clear();
  }

 private:
  static constexpr unsigned kEntries = 512;
  static constexpr unsigned kMaxKernelWorkers = 1024;

  static void check(int result) {
    require(result >= 0 || result == -ETIME || result == -EINTR || result == -EBUSY ||
                result == -EAGAIN || result == -ENOMEM,
            "io_uring takes requests");
  }

  static void prepare(io_uring_sqe* entry, Operation& operation) {
    const int fd = operation.fd;
    const iovec* pieces = operation.pieces.data();
    const auto count = static_cast<unsigned>(operation.pieces.size());
    switch (operation.kind) {
      case Operation::Kind::read:
        return io_uring_prep_readv(entry, fd, pieces, count, operation.offset);
      case Operation::Kind::write:
        return io_uring_prep_writev2(entry, fd, pieces, count, operation.offset,
                                     operation.durable ? RWF_DSYNC : 0);
      case Operation::Kind::sync:
        return io_uring_prep_fsync(entry, fd, IORING_FSYNC_DATASYNC);
      case Operation::Kind::accept:
        return io_uring_prep_accept(entry, fd, nullptr, nullptr, SOCK_CLOEXEC);
      case Operation::Kind::recv:
        return io_uring_prep_recv(entry, fd, pieces->iov_base, pieces->iov_len, 0);
      case Operation::Kind::send:
        operation.message = {.msg_iov = const_cast<iovec*>(pieces), .msg_iovlen = count};
        return io_uring_prep_sendmsg(entry, fd, &operation.message, MSG_NOSIGNAL);
      case Operation::Kind::poll:
        return io_uring_prep_poll_add(entry, fd, operation.events);
    }
  }

  io_uring_sqe* next_entry() {
    for (;;) {
      if (io_uring_sqe* entry = io_uring_get_sqe(&ring_)) return entry;
      check(io_uring_submit(&ring_));
      // Older kernels take nothing while the completion queue is full.
      collect();
    }
  }

  void collect() {
    io_uring_cqe* entry = nullptr;
    while (io_uring_cq_ready(&ring_) > 0 && io_uring_peek_cqe(&ring_, &entry) == 0) {
      if (auto* operation = static_cast<Operation*>(io_uring_cqe_get_data(entry))) {
        completed_.emplace_back(operation, entry->res);
      }
      io_uring_cqe_seen(&ring_, entry);
    }
  }

  io_uring ring_{};
  bool ready_ = false;
  std::vector<std::pair<Operation*, int>> completed_;
  std::vector<std::pair<Operation*, int>> delivering_;
};

}  // namespace

Result<std::unique_ptr<Backend>> make_uring_backend() {
  auto backend = std::make_unique<UringBackend>();
  if (Status ready = backend->set_up(); !ready) return ready.error();
  return std::unique_ptr<Backend>(std::move(backend));
}

}  // namespace nmraid
