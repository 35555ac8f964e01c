#include "os/operation.h"

#include <unistd.h>

#include <cerrno>

namespace nmraid {
namespace {

ssize_t system_call(const Operation& operation, bool wait) {
  const int fd = operation.fd;
  const iovec* pieces = operation.pieces.data();
  const auto count = static_cast<int>(operation.pieces.size());
  const auto offset = static_cast<off_t>(operation.offset);
  switch (operation.kind) {
    case Operation::Kind::read:
      if (count == 1) return pread(fd, pieces->iov_base, pieces->iov_len, offset);
      return preadv(fd, pieces, count, offset);
    case Operation::Kind::write:
      if (operation.durable) return pwritev2(fd, pieces, count, offset, RWF_DSYNC);
      if (count == 1) return pwrite(fd, pieces->iov_base, pieces->iov_len, offset);
      return pwritev(fd, pieces, count, offset);
    case Operation::Kind::sync:
      return fdatasync(fd);
    case Operation::Kind::accept:
      return accept4(fd, nullptr, nullptr, SOCK_CLOEXEC);
    case Operation::Kind::recv:
      return recv(fd, pieces->iov_base, pieces->iov_len, wait ? MSG_WAITALL : MSG_DONTWAIT);
    case Operation::Kind::send: {
      const msghdr message{.msg_iov = const_cast<iovec*>(pieces),
                           .msg_iovlen = operation.pieces.size()};
      return sendmsg(fd, &message, (wait ? 0 : MSG_DONTWAIT) | MSG_NOSIGNAL);
    }
    case Operation::Kind::poll:
      break;
  }
  errno = EINVAL;
  return -1;
}

}  // namespace

int Operation::call(Sockets sockets) const {
  const ssize_t result = system_call(*this, sockets == Sockets::wait);
  return result < 0 ? -errno : static_cast<int>(result);
}

}  // namespace nmraid
