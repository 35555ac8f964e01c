#include "devices/file_device.h"

#include <fcntl.h>
#include <sys/file.h>

#include <algorithm>
#include <cerrno>
#include <climits>
#include <optional>
#include <utility>

#include "base/size.h"
#include "os/operation.h"
#include "os/pieces.h"

namespace nmraid {
namespace {

constexpr size_t kBytesWorthAThread = 128 * kKiB;

// One request, as the system calls that it takes. The request outlives it.
class Transfer {
 public:
  Transfer(const LocalFile& file, const IoRequest& request) : sector_size_(file.sector_size) {
    if (request.buffers.size() == 1) {
      only_piece_ = {request.buffers[0].data(), request.buffers[0].size()};
      left_ = {&only_piece_, only_piece_.iov_len > 0 ? 1U : 0U};
    } else {
      pieces_.reserve(request.buffers.size());
      for (const Buffer& buffer : request.buffers) {
        if (!buffer.empty()) pieces_.push_back({buffer.data(), buffer.size()});
      }
      left_ = pieces_;
    }
    operation_.durable = request.fua;
    operation_.fd = file.fd.get();
    operation_.offset = request.offset;
    operation_.kind = request.kind == IoKind::read    ? Operation::Kind::read
                      : request.kind == IoKind::write ? Operation::Kind::write
                                                      : Operation::Kind::sync;
  }

  Transfer(const Transfer&) = delete;
  Transfer& operator=(const Transfer&) = delete;

  bool writes() const { return operation_.kind == Operation::Kind::write; }

  Operation& next_call() {
    operation_.pieces = left_.first(std::min<size_t>(left_.size(), IOV_MAX));
    return operation_;
  }

  // Takes the result of that call. Gives 0 or an errno once there is no more to do.
  std::optional<int> advance(int result) {
    if (result == -EINTR) return std::nullopt;
    if (result < 0) return -result;
    if (left_.empty()) return 0;
    // O_DIRECT can go on only from the start of a sector.
    const size_t progress = result - result % sector_size_;
    if (progress == 0) return EIO;
    operation_.offset += progress;
    left_ = skip_bytes(left_, progress);
    return left_.empty() ? std::optional(0) : std::nullopt;
  }

  int run_here() {
    for (;;) {
      if (const auto error = advance(next_call().call())) return *error;
    }
  }

 private:
  uint32_t sector_size_;
  // Most requests have one buffer, and then need no list.
  iovec only_piece_{};
  PooledVector<iovec> pieces_;
  std::span<iovec> left_;
  Operation operation_;
};

class FileDevice final : public LocalDevice {
 public:
  FileDevice(EventLoop& loop, LocalFile file)
      : loop_(&loop), file_(std::move(file)), size_(file_.size(0)) {}

  uint64_t size() const override {
    const uint64_t before = std::exchange(size_, file_.size(size_));
    shrunk_ = shrunk_ || size_ < before;
    return size_;
  }
  uint32_t sector_size() const override { return file_.sector_size; }
  bool remote() const override { return false; }
  DiskIdentity identity() const override { return file_.identity; }
  bool in_memory() const override { return file_.in_memory; }
  bool rotational() const override { return file_.rotational; }
  std::string whole_disk() const override { return file_.whole_disk; }
  bool deleted() const override { return file_.lives_by_its_name && is_unlinked(file_.fd.get()); }
  bool has_fua() const override { return file_.block_device; }

  void submit(const IoRequest& request, Completion done) override {
    if (const int error = refusal(request); error != 0) return done(error);
    if (request.kind == IoKind::discard) return discard(request, std::move(done));
    if (!file_.in_memory) return (new InFlight(*this, request, std::move(done)))->start();
    // io_uring would hand these to a kernel thread, which costs more than a small copy.
    if (request.kind == IoKind::flush) return done(0);
    const bool small = total_size(request.buffers) < kBytesWorthAThread;
    if (loop_->threads() == 1 || (small && !request.background)) {
      const int error = Transfer(file_, request).run_here();
      return done(error);
    }
    (new InFlight(*this, request, std::move(done)))->start_on_worker(small);
  }

  void mark_requests() override {
    ++marks_;
    marked_ = writes_ + others_;
  }
  bool overdue() const override { return marked_ > 0; }

  void close() override {
    closed_ = true;
    let_go();
  }

 private:
  // Owns itself until it completes.
  class InFlight final : public Operation::Listener, public detail::PooledFrame {
   public:
    InFlight(FileDevice& device, IoRequest request, Completion done)
        : device_(&device),
          mark_(device.marks_),
          request_(std::move(request)),
          transfer_(device.file_, request_),
          done_(std::move(done)) {
      ++(transfer_.writes() ? device_->writes_ : device_->others_);
    }

    void start() {
      Operation& operation = transfer_.next_call();
      operation.listener = this;
      device_->loop_->submit(operation);
    }

    void start_on_worker(bool small) {
      const auto copy = [this] { error_ = transfer_.run_here(); };
      const auto end = [this] { finish(error_); };
      small ? device_->loop_->offload_small(copy, end) : device_->loop_->offload(copy, end);
    }

    void completed(int result) override {
      const std::optional<int> error = transfer_.advance(result);
      if (!error) return start();
      finish(*error);
    }

   private:
    void finish(int error) {
      // A block device claims to be full when a write goes past its end.
      if (error == ENOSPC && device_->has_shrunk()) error = EIO;
      --(transfer_.writes() ? device_->writes_ : device_->others_);
      device_->note_end(mark_);
      const Completion done = std::move(done_);
      delete this;
      done(error);
    }

    FileDevice* device_;
    uint64_t mark_;
    IoRequest request_;
    Transfer transfer_;
    Completion done_;
    int error_ = 0;
  };

  void discard(const IoRequest& request, Completion done) {
    ++writes_;
    const auto error = std::make_shared<int>();
    loop_->offload_blocking([this, error, offset = request.offset,
                             length = request.length] { *error = file_.discard(offset, length); },
                            [this, error, mark = marks_, done = std::move(done)] {
                              --writes_;
                              note_end(mark);
                              done(*error);
                            });
  }

  // `mark` is what `marks_` was when the request began.
  void note_end(uint64_t mark) {
    if (mark != marks_) --marked_;
    let_go();
  }

  bool has_shrunk() const {
    static_cast<void>(size());
    return shrunk_;
  }

  // Only a flush or FUA always asks for the size, since that costs a system call.
  int refusal(const IoRequest& request) const {
    if (closed_) return ENODEV;
    if (request.kind == IoKind::read) return 0;
    if (request.kind == IoKind::flush) return has_shrunk() ? EIO : 0;
    if (file_.read_only) return EROFS;
    if (request.fua && has_shrunk()) return EIO;
    // A file would grow.
    const uint64_t end = request.offset + total_size(request.buffers);
    return (end > size_ && end > size()) || shrunk_ ? EIO : 0;
  }

  // A read that hangs keeps the descriptor, but not the lock.
  void let_go() {
    if (!closed_ || writes_ > 0 || !file_.fd) return;
    if (others_ == 0) return release(std::move(file_.fd));
    if (!std::exchange(unlocked_, true)) release(Fd(fcntl(file_.fd.get(), F_DUPFD_CLOEXEC, 0)));
  }

  void release(Fd descriptor) {
    const auto unlock_and_close = [fd = std::make_shared<Fd>(std::move(descriptor))] {
      flock(fd->get(), LOCK_UN);
      fd->reset();
    };
    if (!file_.has_server) return unlock_and_close();
    loop_->offload_blocking(unlock_and_close, [] {});
  }

  EventLoop* loop_;
  LocalFile file_;
  mutable uint64_t size_;
  // What was cut off is gone, even if a write has extended the file again.
  mutable bool shrunk_ = false;
  size_t writes_ = 0;
  size_t others_ = 0;
  uint64_t marks_ = 0;
  size_t marked_ = 0;
  bool closed_ = false;
  bool unlocked_ = false;
};

}  // namespace

std::shared_ptr<LocalDevice> make_file_device(EventLoop& loop, LocalFile file) {
  return std::make_shared<FileDevice>(loop, std::move(file));
}

}  // namespace nmraid
