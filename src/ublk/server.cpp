#include "ublk/server.h"

#include <poll.h>

#include <cerrno>
#include <utility>

#include "base/log.h"

namespace nmraid::ublk {
namespace {

int result_of(const Request& request, const Status& status) {
  if (!status) return status.error().code == Errc::no_space ? -ENOSPC : -EIO;
  const bool payload = request.kind == Request::Kind::read || request.kind == Request::Kind::write;
  return payload ? static_cast<int>(request.range.length) : 0;
}

}  // namespace

Server::Server(EventLoop& loop, Volume& volume, ClientStats& stats, Semaphore& memory,
               std::unique_ptr<Queue> queue)
    : loop_(&loop),
      volume_(&volume),
      stats_(&stats),
      memory_(&memory),
      queue_(std::move(queue)),
      tasks_(loop) {
  tasks_.start(take_requests());
}

Task<> Server::stop() {
  stopping_ = true;
  loop_->cancel_io(queue_->bell());
  co_await tasks_.join();
  const Runtime::Callback close = [this] { queue_.reset(); };
  co_await loop_->run_blocking(close);
}

Task<> Server::take_requests() {
  std::vector<Request> requests;
  for (;;) {
    co_await loop_->poll(queue_->bell(), POLLIN);
    if (stopping_) break;
    queue_->take(requests);
    for (const Request& request : requests) tasks_.start(serve(request));
  }
}

Task<> Server::serve(Request request) {
  Status status = co_await carry_out(request);
  if (status && request.fua && request.kind != Request::Kind::read) {
    status = co_await volume_->flush();
  }
  if (!status) {
    log_debug("a ublk request failed: {}", status.error().message);
    // The kernel gives an unanswered request to the next daemon.
    if (status.error().code == Errc::stopping) co_return;
  }
  count(request, status);
  answers_.push_back({request.tag, result_of(request, status)});
  if (answers_.size() == 1) tasks_.start(send_answers());
}

Task<Status> Server::carry_out(Request request) {
  using Kind = Request::Kind;
  if (request.kind == Kind::read) co_return co_await read(request);
  if (request.kind == Kind::write) co_return co_await write(request);
  if (request.kind == Kind::flush) co_return co_await volume_->flush();
  if (request.kind == Kind::unknown) co_return fail(Errc::unsupported, "an unknown operation");
  const Volume::Zeroing how =
      request.kind == Kind::release ? Volume::Zeroing::release : Volume::Zeroing::store;
  co_return co_await volume_->zero(request.range, how);
}

Task<Status> Server::read(Request request) {
  const auto permit = co_await memory_->acquire(request.range.length);
  const Result<Buffers> data = co_await volume_->read(request.range);
  if (!data) co_return data.error();
  Status copied;
  const auto put = [&] { copied = queue_->put_payload(request.tag, *data); };
  co_await copy(request.range.length, std::cref(put));
  co_return copied;
}

Task<Status> Server::write(Request request) {
  const auto permit = co_await memory_->acquire(request.range.length);
  Buffer data = Buffer::allocate(request.range.length);
  Status copied;
  const auto get = [&] { copied = queue_->get_payload(request.tag, data.span()); };
  co_await copy(request.range.length, std::cref(get));
  if (!copied) co_return copied;
  co_return co_await volume_->write(request.range.offset, std::move(data));
}

Task<> Server::copy(uint64_t bytes, Runtime::Callback work) {
  if (bytes < kBlocksWorthAThread * kBlockSize) co_return work();
  co_await offload(*loop_, std::move(work));
}

void Server::count(const Request& request, const Status& status) {
  if (!status) {
    ++stats_->errors;
  } else if (request.kind == Request::Kind::read) {
    ++stats_->reads;
    stats_->bytes_read += request.range.length;
  } else if (request.kind == Request::Kind::write) {
    ++stats_->writes;
    stats_->bytes_written += request.range.length;
  } else if (request.kind == Request::Kind::flush) {
    ++stats_->flushes;
  }
}

// Requests that end together cost the queue's thread one wake-up.
Task<> Server::send_answers() {
  co_await NextTurn(*loop_);
  queue_->answer(answers_);
  answers_.clear();
}

}  // namespace nmraid::ublk
