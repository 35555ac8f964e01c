#include "devices/nbd_link.h"

#include <fcntl.h>
#include <libnbd.h>
#include <poll.h>

#include <algorithm>
#include <cerrno>
#include <csignal>

#include "base/log.h"
#include "base/size.h"
#include "os/bounded_call.h"
#include "os/socket.h"

namespace nmraid {
namespace {

using Handle = std::shared_ptr<nbd_handle>;

// Far below the 32 MiB that the protocol asks of a server which names no limit.
constexpr uint64_t kMaxRequest = kMiB;

Error connect_error(const std::string& uri) {
  const int number = nbd_get_errno();
  return fail(number == 0 ? Errc::io : errc_from_errno(number), "cannot connect to {}: {}", uri,
              last_nbd_error());
}

// Blocks while it looks up the host's name.
Result<Handle> begin_connecting(const std::string& uri, const TlsOptions& tls) {
  const Handle handle(nbd_create(), nbd_close);
  nbd_handle* nbd = handle.get();
  if (nbd == nullptr) return connect_error(uri);
  // libnbd leaves its writes to GnuTLS, which may raise this.
  if (uri.starts_with("nbds")) std::signal(SIGPIPE, SIG_IGN);
  const bool started =
      nbd_set_uri_allow_transports(nbd, LIBNBD_ALLOW_TRANSPORT_TCP | LIBNBD_ALLOW_TRANSPORT_UNIX) ==
          0 &&
      nbd_set_uri_allow_local_file(nbd, true) == 0 &&
      // A simple reply covers the whole buffer; structured ones could leave gaps in it.
      nbd_set_request_structured_replies(nbd, false) == 0 &&
      nbd_set_pread_initialize(nbd, false) == 0 &&
      (tls.certificates.empty() || nbd_set_tls_certificates(nbd, tls.certificates.c_str()) == 0) &&
      (tls.psk_file.empty() || uri.find("tls-certificates=") != std::string::npos ||
       nbd_set_tls_psk_file(nbd, tls.psk_file.c_str()) == 0) &&
      nbd_aio_connect_uri(nbd, uri.c_str()) == 0;
  if (!started) return connect_error(uri);
  const bool by_key = !tls.psk_file.empty() || uri.find("tls-psk-file=") != std::string::npos;
  if (uri.starts_with("nbds+unix") && !by_key) {
    log_warning("libnbd may not check the certificate of {}, which names no host", uri);
  }
  return handle;
}

Result<NbdLink> describe(const Handle& handle, const std::string& uri, bool read_only) {
  nbd_handle* nbd = handle.get();
  const int64_t size = nbd_get_size(nbd);
  if (size < 0) return connect_error(uri);
  const int64_t smallest = std::max<int64_t>(nbd_get_block_size(nbd, LIBNBD_SIZE_MINIMUM), 512);
  const int64_t advertised = nbd_get_block_size(nbd, LIBNBD_SIZE_MAXIMUM);
  const uint64_t largest =
      advertised > 0 ? std::min<uint64_t>(advertised, kMaxRequest) : kMaxRequest;
  if (kBlockSize % smallest != 0 || largest < kBlockSize) {
    return fail(Errc::unsupported, "{} does not take 4 KiB requests; change its block sizes", uri);
  }
  if (!read_only && nbd_is_read_only(nbd) != 0) {
    return fail(Errc::read_only, "{} is read-only; export it writable, or use --read-only", uri);
  }
  const bool can_flush = nbd_can_flush(nbd) == 1;
  const bool can_fua = nbd_can_fua(nbd) == 1;
  if (!read_only && !can_flush && !can_fua) {
    return fail(Errc::unsupported,
                "{} offers neither flush nor FUA, so writes to it cannot be made durable; "
                "use a server that offers one of them",
                uri);
  }
  Fd socket(fcntl(nbd_aio_get_fd(nbd), F_DUPFD_CLOEXEC, 0));
  if (!socket) return errno_error(errno, "cannot connect to " + uri);
  if (local_port(socket.get()) != 0) tune_tcp(socket.get());
  // They could reach the member after the writes of the next daemon.
  drop_unsent_at_close(socket.get(), true);
  return NbdLink{.handle = handle,
                 .socket = std::move(socket),
                 .size = static_cast<uint64_t>(size),
                 .sector_size = static_cast<uint32_t>(smallest),
                 .max_request = largest / kBlockSize * kBlockSize,
                 .read_only = read_only,
                 .can_flush = can_flush,
                 .can_fua = can_fua,
                 .can_trim = nbd_can_trim(nbd) == 1,
                 .rotational = nbd_is_rotational(nbd) == 1};
}

}  // namespace

std::string last_nbd_error() {
  const char* message = nbd_get_error();
  if (message == nullptr) return "the server closed the connection";
  // libnbd puts the name of its function first.
  const std::string_view text = message;
  const size_t colon = text.find(": ");
  return std::string(text.starts_with("nbd_") && colon != text.npos ? text.substr(colon + 2)
                                                                    : text);
}

int wanted_events(nbd_handle* handle) {
  const unsigned direction = nbd_aio_get_direction(handle);
  return ((direction & LIBNBD_AIO_DIRECTION_READ) != 0 ? POLLIN : 0) |
         ((direction & LIBNBD_AIO_DIRECTION_WRITE) != 0 ? POLLOUT : 0);
}

bool notify_events(nbd_handle* handle, int events) {
  // io_uring can report bytes that have been read already. Told of those, libnbd would wait for a
  // reply that nobody owes, and send no more commands.
  pollfd now{.fd = nbd_aio_get_fd(handle), .events = POLLIN};
  if ((events & POLLIN) != 0 && ::poll(&now, 1, 0) <= 0) events &= ~POLLIN;
  // The read or write that follows learns what went wrong.
  if ((events & (POLLERR | POLLHUP)) != 0) events |= POLLIN | POLLOUT;
  if ((events & wanted_events(handle) & POLLIN) != 0 && nbd_aio_notify_read(handle) != 0) {
    return false;
  }
  if ((events & wanted_events(handle) & POLLOUT) != 0 && nbd_aio_notify_write(handle) != 0) {
    return false;
  }
  return nbd_aio_is_dead(handle) == 0 && nbd_aio_is_closed(handle) == 0;
}

Task<Result<NbdLink>> connect_nbd(EventLoop& loop, std::string uri, TlsOptions tls, bool read_only,
                                  Duration limit) {
  const Duration deadline = loop.now() + limit;
  const Error late = fail(Errc::timeout, "{} does not answer; check its server", uri);
  const std::function<Result<Handle>()> begin = [uri, tls] { return begin_connecting(uri, tls); };
  const std::optional<Result<Handle>> begun = co_await bounded_call(loop, limit, begin);
  if (!begun) co_return late;
  if (!*begun) co_return begun->error();
  const Handle& handle = **begun;
  while (nbd_aio_is_ready(handle.get()) == 0) {
    // The descriptor changes when libnbd moves on to a host's next address.
    const int fd = nbd_aio_get_fd(handle.get());
    if (fd < 0) co_return connect_error(uri);
    const int events = co_await loop.poll(fd, wanted_events(handle.get()), deadline - loop.now());
    if (events < 0 || loop.now() > deadline) co_return late;
    if (!notify_events(handle.get(), events)) co_return connect_error(uri);
  }
  co_return describe(handle, uri, read_only);
}

}  // namespace nmraid
