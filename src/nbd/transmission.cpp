#include "nbd/transmission.h"

#include <algorithm>
#include <utility>

#include "base/log.h"

namespace nmraid::nbd {
namespace {

// After this much work the replies so far go out, so that the client works while we do.
constexpr uint64_t kBytesPerTurn = 256 * kKiB;
constexpr uint64_t kLeastCost = kBytesPerTurn / 16;
static_assert((kMaxBitmaps + 1) * kBlockSize <= Allowance::kPrivate);

bool modifies(Command command) {
  return command == Command::write || command == Command::trim || command == Command::write_zeroes;
}

uint16_t allowed_flags(Command command) {
  if (command == Command::write_zeroes) return kFua | kNoHole | kFastZero;
  return command == Command::block_status ? kFua | kOneExtent : kFua;
}

Failure to_failure(Errc code) {
  switch (code) {
    case Errc::no_space:
      return Failure::no_space;
    case Errc::read_only:
      return Failure::not_permitted;
    case Errc::invalid:
      return Failure::invalid;
    default:
      return Failure::io;
  }
}

// Pieces end between blocks, so that each block is still written or read whole.
ByteRange first_piece(ByteRange range, uint64_t room) {
  return {range.offset, range.length <= room ? range.length : room - range.offset % kBlockSize};
}

ByteRange after(ByteRange range, ByteRange piece) {
  return {piece.end(), range.length - piece.length};
}

}  // namespace

Transmission::Transmission(Runtime& runtime, Commons& commons, NbdExport& source, Channel& channel,
                           NbdAgreement agreement, Bytes received, bool resends)
    : runtime_(&runtime),
      export_(&source),
      volume_(&source.volume()),
      stats_(commons.stats),
      channel_(&channel),
      agreement_(std::move(agreement)),
      resends_(resends),
      allowance_(runtime, commons.budget),
      reader_(channel, received),
      replies_(runtime, channel, agreement_.structured_replies),
      requests_(runtime) {}

Task<bool> Transmission::run() {
  TaskGroup sender(*runtime_);
  sender.start(replies_.run());
  uint64_t work = 0;
  bool between_requests = false;
  for (bool alive = true; alive;) {
    if (!reader_.has_request()) alive = co_await reader_.await_request();
    if (!alive) {
      between_requests = true;
      break;
    }
    const std::optional<Request> request = reader_.next();
    if (!request || request->command == Command::disconnect) break;
    if (!start_at_once(*request)) alive = co_await take(*request);
    work += std::max(request->range.length, kLeastCost);
    if (work >= kBytesPerTurn) {
      work = 0;
      co_await yield(*runtime_);
    }
  }
  co_await requests_.join();
  replies_.close();
  co_await sender.join();
  co_return between_requests && !channel_->aborted();
}

Failure Transmission::check(const Request& request) {
  const auto& [flags, command, cookie, range] = request;
  if (command > Command::block_status || (flags & ~allowed_flags(command)) != 0) {
    return Failure::invalid;
  }
  if (command == Command::flush) return Failure::none;
  if (modifies(command) && volume_->read_only()) return Failure::not_permitted;
  if (range.length == 0) return Failure::invalid;
  if (command == Command::read && range.length > kMaxPayload) {
    return agreement_.structured_replies ? Failure::overflow : Failure::invalid;
  }
  if (const uint64_t size = volume_->size();
      range.offset > size || range.length > size - range.offset) {
    return modifies(command) && command != Command::trim ? Failure::no_space : Failure::invalid;
  }
  if (command == Command::block_status && agreement_.contexts() == 0) return Failure::invalid;
  if ((flags & kFastZero) != 0 && (flags & kNoHole) != 0) return Failure::not_supported;
  if (modifies(command) && !export_->claim_writing()) return Failure::not_permitted;
  return Failure::none;
}

// A write from an abandoned connection could undo one that followed its copy on another. Such a one
// comes only after our reply to the copy, so not in the turn in which the peer was last seen.
bool Transmission::may_modify() {
  if (resends_ && channel_->peer_hung_up()) channel_->abort();
  return !channel_->aborted();
}

bool Transmission::start_at_once(const Request& request) {
  const uint64_t size = request.range.length;
  const bool received_write = request.command == Command::write && size <= reader_.buffered();
  if (request.command != Command::read && !received_write) return false;
  if (!allowance_.has_room(size) || check(request) != Failure::none) return false;
  if (!received_write) {
    requests_.start(read(request, allowance_.take_now(size)));
    return true;
  }
  if (!may_modify()) return false;
  requests_.start(write_whole(request, reader_.take_buffered(size), allowance_.take_now(size)));
  return true;
}

Task<bool> Transmission::take(Request request) {
  const bool write = request.command == Command::write;
  if (write && request.range.length > kMaxPayload) co_return false;
  const Failure failure = check(request);
  if (failure != Failure::none) {
    bool alive = true;
    if (write) alive = co_await reader_.skip_payload(request.range.length);
    Grant grant = co_await allowance_.take(0);
    answer(request, failure, std::move(grant));
    co_return alive;
  }
  if (write) co_return co_await take_write(request);
  uint64_t payload = request.command == Command::read ? request.range.length : 0;
  if (request.command == Command::block_status) payload = agreement_.contexts() * kBlockSize;
  if (Grant grant = co_await allowance_.take(payload); grant.size() >= payload) {
    if (request.command == Command::read) {
      requests_.start(read(request, std::move(grant)));
    } else if (request.command == Command::block_status) {
      requests_.start(report_extents(request, std::move(grant)));
    } else {
      requests_.start(carry_out(request, std::move(grant)));
    }
    co_return true;
  }
  // A short grant means that no other request is under way, and none is taken until this ends.
  co_await read_in_pieces(request);
  co_return true;
}

Task<bool> Transmission::take_write(Request request) {
  const auto write = std::make_shared<Write>(Write{request, request.range.length, {}});
  for (ByteRange left = request.range; left.length > 0;) {
    Grant grant = co_await allowance_.take(std::min(left.length, allowance_.piece_size()));
    const ByteRange piece = first_piece(left, grant.size());
    Buffer data = Buffer::allocate(piece.length);
    const bool received = co_await reader_.read_payload(data.span());
    if (!received || !may_modify()) co_return false;
    requests_.start(write_piece(write, piece.offset, std::move(data), std::move(grant)));
    left = after(left, piece);
  }
  co_return true;
}

Task<> Transmission::write_whole(Request request, Buffer data, Grant grant) {
  const Status status = co_await volume_->write(request.range.offset, std::move(data));
  if ((request.flags & kFua) == 0) co_return count_and_answer(request, status, std::move(grant));
  co_await conclude(request, status, std::move(grant));
}

Task<> Transmission::write_piece(std::shared_ptr<Write> write, uint64_t offset, Buffer data,
                                 Grant grant) {
  const size_t size = data.size();
  const Status status = co_await volume_->write(offset, std::move(data));
  if (!status) write->status = status;
  write->unwritten -= size;
  if (write->unwritten == 0) co_await conclude(write->request, write->status, std::move(grant));
}

Task<> Transmission::read(Request request, Grant grant) {
  Result<Buffers> data = co_await volume_->read(request.range);
  if (!data) co_return answer(request, data.error(), std::move(grant));
  ++stats_->reads;
  stats_->bytes_read += request.range.length;
  replies_.add_data(request, request.range.offset, std::move(*data), std::move(grant));
}

// A simple reply cannot report an error once it has begun, so the range is first read in vain.
Task<> Transmission::read_in_pieces(Request request) {
  Status status;
  if (!agreement_.structured_replies) status = co_await read_pieces(request, false);
  if (status) {
    status = co_await read_pieces(request, true);
    if (!status && !agreement_.structured_replies) channel_->abort();
  }
  if (status) {
    ++stats_->reads;
    stats_->bytes_read += request.range.length;
  } else {
    Grant grant = co_await allowance_.take(0);
    answer(request, status, std::move(grant));
  }
}

Task<Status> Transmission::read_pieces(Request request, bool send) {
  for (ByteRange left = request.range; left.length > 0 && !channel_->aborted();) {
    Grant grant = co_await allowance_.take(std::min(left.length, allowance_.piece_size()));
    const ByteRange piece = first_piece(left, grant.size());
    Result<Buffers> data = co_await volume_->read(piece);
    if (!data) co_return data.error();
    if (send) replies_.add_data(request, piece.offset, std::move(*data), std::move(grant));
    left = after(left, piece);
    co_await yield(*runtime_);
  }
  co_return Status();
}

Task<> Transmission::report_extents(Request request, Grant grant) {
  const Result<std::vector<ContextStatus>> contexts =
      co_await block_status(*export_, agreement_, request.range);
  if (!contexts) co_return answer(request, contexts.error(), std::move(grant));
  replies_.add_status(request, *contexts, std::move(grant));
}

Task<> Transmission::carry_out(Request request, Grant grant) {
  Status status;
  if (request.command == Command::flush) {
    status = co_await volume_->flush();
  } else if (request.command == Command::cache) {
    status = co_await volume_->prefetch(request.range);
  } else if (may_modify()) {
    // The kernel asks for up to 4 GiB at once. To store that many zeros would outlast its timeout,
    // and it would resend the request for ever.
    const bool keep_room = (request.flags & kNoHole) != 0 && !resends_;
    const Volume::Zeroing how = keep_room ? Volume::Zeroing::store : Volume::Zeroing::release;
    status = co_await volume_->zero(request.range, how);
  } else {
    co_return;
  }
  co_await conclude(request, status, std::move(grant));
}

Task<> Transmission::conclude(Request request, Status status, Grant grant) {
  if (status && (request.flags & kFua) != 0 && modifies(request.command)) {
    status = co_await volume_->flush();
  }
  count_and_answer(request, status, std::move(grant));
}

void Transmission::count_and_answer(const Request& request, const Status& status, Grant grant) {
  if (status && request.command == Command::flush) ++stats_->flushes;
  if (status && request.command == Command::write) {
    ++stats_->writes;
    stats_->bytes_written += request.range.length;
  }
  answer(request, status, std::move(grant));
}

void Transmission::answer(const Request& request, const Status& status, Grant grant) {
  if (status) return answer(request, Failure::none, std::move(grant));
  log_debug("an NBD request failed: {}", status.error().message);
  // The kernel turns any error into EIO, but sends an unanswered request again.
  if (status.error().code == Errc::stopping) return channel_->abort();
  answer(request, to_failure(status.error().code), std::move(grant));
}

void Transmission::answer(const Request& request, Failure failure, Grant grant) {
  if (failure != Failure::none) ++stats_->errors;
  replies_.add_outcome(request, failure, std::move(grant));
}

}  // namespace nmraid::nbd
