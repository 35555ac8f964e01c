#include "devices/nbd_device.h"

#include <libnbd.h>

#include <algorithm>
#include <cerrno>
#include <list>
#include <utility>
#include <vector>

#include "base/log.h"
#include "base/size.h"
#include "base/text.h"
#include "os/socket.h"

namespace nmraid {
namespace {

// NBD has no scatter-gather. Smaller buffers than this are copied, to share a command.
constexpr size_t kCopyBelow = 256 * kKiB;

struct Request {
  IoKind kind = IoKind::read;
  Device::Completion done;
  size_t unanswered = 0;
  bool fua = false;
  int error = 0;
};

// What one command transfers: one buffer, or several by way of a copy.
using Part = Buffers;

std::vector<Part> split(const Buffers& buffers, size_t max_size) {
  std::vector<Part> parts;
  size_t room = 0;
  for (const Buffer& buffer : buffers) {
    for (size_t at = 0; at < buffer.size(); at += max_size) {
      const Buffer piece = buffer.slice(at, std::min(max_size, buffer.size() - at));
      const bool small = piece.size() < kCopyBelow;
      if (!small || piece.size() > room) {
        parts.emplace_back();
        room = small ? max_size : piece.size();
      }
      parts.back().push_back(piece);
      room -= piece.size();
    }
  }
  return parts;
}

// The connection. It outlives its device until the writes in flight are answered.
class Session {
 public:
  Session(EventLoop& loop, NbdLink link, std::string uri, std::shared_ptr<ClosingDevices> closing)
      : loop_(&loop),
        link_(std::move(link)),
        uri_(std::move(uri)),
        closing_(std::move(closing)),
        fd_(std::move(link_.socket)) {}

  const NbdLink& link() const { return link_; }

  static Task<> run(std::shared_ptr<Session> self) {
    while (self->connected_ && !(self->closed_ && self->writes_ == 0)) {
      nbd_handle* nbd = self->link_.handle.get();
      self->awaited_ = wanted_events(nbd);
      const int events = co_await self->loop_->poll(self->fd_.get(), self->awaited_);
      self->awaited_ = 0;
      if (events > 0 && self->connected_ && !notify_events(nbd, events)) {
        self->drop(last_nbd_error());
      }
      self->deliver();
    }
    self->finish();
  }

  void submit(const IoRequest& request, Device::Completion done) {
    if (closed_) return done(ENODEV);
    if (!connected_) return done(ENOTCONN);
    if (request.kind == IoKind::write && link_.read_only) return done(EROFS);
    if (request.kind == IoKind::discard) return trim(request, std::move(done));
    const bool flush = request.kind == IoKind::flush;
    if (flush && (link_.read_only || !link_.can_flush)) return done(0);
    if (request.offset + total_size(request.buffers) > link_.size) return done(EIO);
    std::vector<Part> parts = split(request.buffers, link_.max_request);
    if (flush) parts.resize(1);
    if (parts.empty()) return done(0);
    const auto shared = std::make_shared<Request>(
        Request{request.kind, std::move(done), parts.size(), request.fua});
    if (request.kind == IoKind::write) ++writes_;
    uint64_t offset = request.offset;
    for (Part& part : parts) offset += issue(shared, offset, std::move(part));
    if (!connected_ || !answered_.empty() || wanted_events(link_.handle.get()) != awaited_) wake();
  }

  void watch(Runtime::Callback on_gone) {
    on_gone_ = std::move(on_gone);
    if (!connected_ && !closed_) loop_->post(on_gone_);
  }

  void close() {
    if (std::exchange(closed_, true) || finished_) return;
    closing_->add();
    counted_ = true;
    wake();
  }

 private:
  struct Command {
    Session* session = nullptr;
    std::list<Command>::iterator position;
    std::shared_ptr<Request> request;
    Part part;
    Buffer bytes;
    int error = 0;
    bool answered = false;
  };

  // Runs under libnbd's lock, so the caller hears of it later, in deliver().
  static int on_answer(void* data, int* error) {
    auto* command = static_cast<Command*>(data);
    if (std::exchange(command->answered, true)) return 1;
    command->error = *error;
    Session& session = *command->session;
    session.answered_.splice(session.answered_.end(), session.in_flight_, command->position);
    return 1;
  }

  size_t issue(const std::shared_ptr<Request>& request, uint64_t offset, Part part) {
    const size_t size = total_size(part);
    const Buffer bytes = part.size() == 1 ? part.front() : Buffer::allocate(size);
    if (part.size() > 1 && request->kind == IoKind::write) gather(part, bytes.data());
    Command& command = in_flight_.emplace_back(Command{this, {}, request, std::move(part), bytes});
    command.position = std::prev(in_flight_.end());
    if (!connected_) return size;
    nbd_handle* nbd = link_.handle.get();
    const nbd_completion_callback callback{on_answer, &command, nullptr};
    const uint32_t fua = request->fua || !link_.can_flush ? LIBNBD_CMD_FLAG_FUA : 0;
    const int64_t cookie = request->kind == IoKind::flush ? nbd_aio_flush(nbd, callback, 0)
                           : request->kind == IoKind::read
                               ? nbd_aio_pread(nbd, bytes.data(), size, offset, callback, 0)
                               : nbd_aio_pwrite(nbd, bytes.data(), size, offset, callback, fua);
    check_issued(command, cookie);
    return size;
  }

  void trim(const IoRequest& request, Device::Completion done) {
    if (!link_.can_trim || link_.read_only) return done(EOPNOTSUPP);
    const auto shared = std::make_shared<Request>(Request{request.kind, std::move(done), 1});
    Command& command = in_flight_.emplace_back(Command{this, {}, shared, {}, {}});
    command.position = std::prev(in_flight_.end());
    ++writes_;
    const nbd_completion_callback callback{on_answer, &command, nullptr};
    check_issued(command,
                 nbd_aio_trim(link_.handle.get(), request.length, request.offset, callback, 0));
    wake();
  }

  void check_issued(Command& command, int64_t cookie) {
    nbd_handle* nbd = link_.handle.get();
    if (nbd_aio_is_dead(nbd) != 0 || nbd_aio_is_closed(nbd) != 0) {
      drop(last_nbd_error());
    } else if (cookie < 0) {
      int error = EINVAL;
      on_answer(&command, &error);
    }
  }

  void wake() {
    if (std::exchange(awaited_, 0) != 0) loop_->cancel_io(fd_.get());
  }

  void drop(const std::string& reason) {
    if (std::exchange(connected_, false) && !closed_) {
      log_warning("lost the connection to {}: {}", uri_, reason);
      if (on_gone_) loop_->post(on_gone_);
    }
  }

  void deliver() {
    for (; !answered_.empty(); answered_.pop_front()) {
      const Command& command = answered_.front();
      Request& request = *command.request;
      // A server that is shutting down waits for its clients to leave.
      if (command.error == ESHUTDOWN) drop("the server is shutting down");
      if (command.error != 0) request.error = connected_ ? command.error : ENOTCONN;
      if (command.error == 0 && request.kind == IoKind::read && command.part.size() > 1) {
        const uint8_t* from = command.bytes.data();
        for (const Buffer& buffer : command.part) {
          std::copy_n(from, buffer.size(), buffer.data());
          from += buffer.size();
        }
      }
      if (--request.unanswered > 0) continue;
      if (changes_contents(request.kind)) --writes_;
      request.done(request.error);
    }
  }

  void finish() {
    if (std::exchange(connected_, false)) {
      // Every write has been answered, so the server may as well hear the goodbye.
      drop_unsent_at_close(fd_.get(), false);
      nbd_aio_disconnect(link_.handle.get(), 0);
    }
    link_.handle.reset();
    fd_.reset();
    for (int error = ENOTCONN; !in_flight_.empty();) on_answer(&in_flight_.front(), &error);
    finished_ = true;
    deliver();
    if (counted_) closing_->remove();
  }

  EventLoop* loop_;
  NbdLink link_;
  std::string uri_;
  std::shared_ptr<ClosingDevices> closing_;
  Fd fd_;
  // The events that run() is waiting for; 0 while it runs or has been woken.
  int awaited_ = 0;
  std::list<Command> in_flight_;
  std::list<Command> answered_;
  Runtime::Callback on_gone_;
  size_t writes_ = 0;
  bool connected_ = true;
  bool closed_ = false;
  bool counted_ = false;
  bool finished_ = false;
};

class NbdDevice final : public Device {
 public:
  explicit NbdDevice(std::shared_ptr<Session> session) : session_(std::move(session)) {}
  NbdDevice(const NbdDevice&) = delete;
  NbdDevice& operator=(const NbdDevice&) = delete;
  ~NbdDevice() override { session_->close(); }

  uint64_t size() const override { return session_->link().size; }
  uint32_t sector_size() const override { return session_->link().sector_size; }
  bool remote() const override { return true; }
  bool rotational() const override { return session_->link().rotational; }
  bool has_fua() const override { return session_->link().can_fua; }
  bool has_discard() const override { return session_->link().can_trim; }
  void submit(const IoRequest& request, Completion done) override {
    session_->submit(request, std::move(done));
  }
  void watch(Runtime::Callback on_gone) override { session_->watch(std::move(on_gone)); }
  void close() override { session_->close(); }

 private:
  std::shared_ptr<Session> session_;
};

}  // namespace

std::shared_ptr<Device> make_nbd_device(EventLoop& loop, NbdLink link, std::string uri,
                                        std::shared_ptr<ClosingDevices> closing) {
  auto session =
      std::make_shared<Session>(loop, std::move(link), std::move(uri), std::move(closing));
  spawn(Session::run(session));
  return std::make_shared<NbdDevice>(std::move(session));
}

}  // namespace nmraid
