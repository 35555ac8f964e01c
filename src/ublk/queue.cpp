#include "ublk/queue.h"

#include <fcntl.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/uio.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <climits>
#include <future>
#include <mutex>
#include <thread>

#include "base/log.h"
#include "os/fd.h"
#include "os/pieces.h"
#include "ublk/control.h"
#include "ublk/ring.h"

namespace nmraid::ublk {
namespace {

// Marks the completion of a read of `wake_`. Every other one carries a tag.
constexpr uint64_t kWoken = kQueueDepth;

Request::Kind kind_of(const ublksrv_io_desc& description) {
  switch (ublksrv_get_op(&description)) {
    case UBLK_IO_OP_READ:
      return Request::Kind::read;
    case UBLK_IO_OP_WRITE:
      return Request::Kind::write;
    case UBLK_IO_OP_FLUSH:
      return Request::Kind::flush;
    case UBLK_IO_OP_DISCARD:
      return Request::Kind::release;
    case UBLK_IO_OP_WRITE_ZEROES:
      return (description.op_flags & UBLK_IO_F_NOUNMAP) != 0 ? Request::Kind::store_zeros
                                                             : Request::Kind::release;
    default:
      return Request::Kind::unknown;
  }
}

class ThreadedQueue final : public Queue {
 public:
  ThreadedQueue() = default;
  ThreadedQueue(const ThreadedQueue&) = delete;
  ThreadedQueue& operator=(const ThreadedQueue&) = delete;
  ~ThreadedQueue() override {
    if (thread_.joinable()) {
      {
        const std::scoped_lock lock(mutex_);
        closing_ = true;
      }
      eventfd_write(wake_.get(), 1);
      thread_.join();
    }
    if (descriptions_ != MAP_FAILED) munmap(descriptions_, mapped_size());
  }

  // 0 or an errno.
  int set_up(const std::string& path) {
    if (!bell_ || !wake_) return EMFILE;
    device_.reset(::open(path.c_str(), O_RDWR | O_CLOEXEC));
    if (!device_) return errno;
    if (const int result = ring_.set_up(2 * kQueueDepth); result < 0) return -result;
    std::future<int> fetching = fetching_.get_future();
    thread_ = std::thread([this] { run(); });
    return fetching.get();
  }

  int bell() const override { return bell_.get(); }

  void take(std::vector<Request>& requests) override {
    eventfd_t rings = 0;
    eventfd_read(bell_.get(), &rings);
    requests.clear();
    const std::scoped_lock lock(mutex_);
    requests.swap(arrived_);
  }

  void answer(std::span<const Answer> answers) override {
    std::unique_lock lock(mutex_);
    const bool first = answered_.empty();
    answered_.insert(answered_.end(), answers.begin(), answers.end());
    lock.unlock();
    if (first) eventfd_write(wake_.get(), 1);
  }

  Status get_payload(uint16_t tag, std::span<uint8_t> into) const override {
    const auto position = static_cast<off_t>(payload_position(tag));
    const ssize_t got = pread(device_.get(), into.data(), into.size(), position);
    if (got == std::ssize(into)) return {};
    return errno_error(got < 0 ? errno : EIO, "cannot get a payload from the kernel");
  }

  Status put_payload(uint16_t tag, const Buffers& data) const override {
    std::vector<iovec> pieces;
    pieces.reserve(data.size());
    for (const Buffer& buffer : data) pieces.push_back({buffer.data(), buffer.size()});
    auto position = static_cast<off_t>(payload_position(tag));
    for (std::span<iovec> left = pieces; !left.empty();) {
      const auto count = static_cast<int>(std::min<size_t>(left.size(), IOV_MAX));
      const ssize_t put = pwritev(device_.get(), left.data(), count, position);
      if (put <= 0) return errno_error(put < 0 ? errno : EIO, "cannot give the kernel a payload");
      position += put;
      left = skip_bytes(left, put);
    }
    return {};
  }

 private:
  static size_t mapped_size() {
    return round_up(kQueueDepth * sizeof(ublksrv_io_desc), getpagesize());
  }

  // The rest runs on the queue's thread.

  void run() {
    int error = fetch_all();
    if (error == 0) error = map_descriptions();
    fetching_.set_value(error);
    if (error != 0) return;
    await_wake();
    for (bool open = true; open;) {
      io_uring_submit_and_wait(ring_.get(), 1);
      if (collect()) open = commit();
    }
    io_uring_submit(ring_.get());
  }

  // The kernel refuses a fetch at once or not at all.
  int fetch_all() {
    for (uint16_t tag = 0; tag < kQueueDepth; ++tag) {
      ring_.add_command(device_.get(), UBLK_IO_FETCH_REQ, ublksrv_io_cmd{.tag = tag}, tag);
    }
    if (const int result = io_uring_submit(ring_.get()); result < 0) return -result;
    io_uring_cqe* completion = nullptr;
    return io_uring_peek_cqe(ring_.get(), &completion) == 0 ? -completion->res : 0;
  }

  // After the fetches: Linux 6.12 lets only one process map the queue, and forgets which only if
  // that one has fetched. A daemon that ended in between would lock all later ones out.
  int map_descriptions() {
    descriptions_ = mmap(nullptr, mapped_size(), PROT_READ, MAP_SHARED | MAP_POPULATE,
                         device_.get(), UBLKSRV_CMD_BUF_OFFSET);
    return descriptions_ == MAP_FAILED ? errno : 0;
  }

  void await_wake() {
    io_uring_sqe* entry = ring_.next_entry();
    io_uring_prep_read(entry, wake_.get(), &wakes_, sizeof wakes_, 0);
    entry->user_data = kWoken;
  }

  Request describe(uint16_t tag) const {
    const ublksrv_io_desc& description = static_cast<const ublksrv_io_desc*>(descriptions_)[tag];
    return {.tag = tag,
            .kind = kind_of(description),
            .fua = (description.op_flags & UBLK_IO_F_FUA) != 0,
            .range = {description.start_sector << kSectorShift,
                      uint64_t{description.nr_sectors} << kSectorShift}};
  }

  // Passes on the requests that have come, and says whether the thread was woken.
  bool collect() {
    bool woken = false;
    std::unique_lock lock(mutex_);
    const bool was_empty = arrived_.empty();
    io_uring_cqe* completion = nullptr;
    while (io_uring_peek_cqe(ring_.get(), &completion) == 0) {
      if (completion->user_data == kWoken) {
        woken = true;
      } else if (completion->res == UBLK_IO_RES_OK) {
        arrived_.push_back(describe(static_cast<uint16_t>(completion->user_data)));
      } else if (completion->res != UBLK_IO_RES_ABORT) {
        log_error("{}", errno_error(-completion->res, "the ublk driver refused an answer").message);
      }
      io_uring_cqe_seen(ring_.get(), completion);
    }
    const bool first = was_empty && !arrived_.empty();
    lock.unlock();
    if (first) eventfd_write(bell_.get(), 1);
    return woken;
  }

  // False when these were the last answers.
  bool commit() {
    const std::scoped_lock lock(mutex_);
    for (const auto& [tag, result] : answered_) {
      const ublksrv_io_cmd command{.tag = tag, .result = result};
      ring_.add_command(device_.get(), UBLK_IO_COMMIT_AND_FETCH_REQ, command, tag);
    }
    answered_.clear();
    if (!closing_) await_wake();
    return !closing_;
  }

  Fd bell_{eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)};
  Fd wake_{eventfd(0, EFD_CLOEXEC)};
  eventfd_t wakes_ = 0;
  Fd device_;
  void* descriptions_ = MAP_FAILED;
  Ring ring_;
  std::promise<int> fetching_;
  std::thread thread_;

  // Guards the three below.
  std::mutex mutex_;
  std::vector<Request> arrived_;
  std::vector<Answer> answered_;
  bool closing_ = false;
};

}  // namespace

Result<std::unique_ptr<Queue>> Queue::open(const std::string& node) {
  auto queue = std::make_unique<ThreadedQueue>();
  const std::string path = queue_path(node);
  if (const int error = queue->set_up(path)) return errno_error(error, "cannot serve " + path);
  return std::unique_ptr<Queue>(std::move(queue));
}

}  // namespace nmraid::ublk
