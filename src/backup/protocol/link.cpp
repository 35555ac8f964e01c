#include "backup/protocol/link.h"

#include <sys/socket.h>

#include "base/text.h"

namespace nmraid::backup {

Link::Link(Fd socket, std::string peer)
    : socket_(std::move(socket)),
      peer_(std::move(peer)),
      input_(socket_.get()),
      output_(socket_.get(), "to " + peer_) {}

Status Link::open_remote(const Open& open) {
  remote_ = true;
  const Result<std::string> greeting = input_.read_text(kGreeting.size());
  if (!greeting) {
    return fail(Errc::gone,
                "cannot reach {}; check that ssh logs in there, and that it finds 'nmraid'", peer_);
  }
  if (*greeting != kGreeting) {
    return fail(Errc::unsupported,
                "{} answers '{}', and not as this release of 'nmraid serve-sync'; check its "
                "release, and that its login prints nothing",
                peer_, *greeting);
  }
  if (!output_.write(bytes_of(kGreeting))) return lost();
  Status opened = tell(open);
  input_ = Input(socket_.get());
  output_ = Output(socket_.get(), "to " + peer_);
  return opened;
}

Status Link::write(const Frame& frame) {
  if (output_.write_frame(frame)) return {};
  shutdown(socket_.get(), SHUT_WR);
  const Result<Frame> last_words = read();
  return last_words ? lost() : last_words.error();
}

Result<Frame> Link::read() {
  Result<Frame> frame = input_.read_frame(kMaxAnswer);
  if (!frame) return frame.error().code == Errc::gone ? lost() : frame.error();
  if (frame->type != FrameType::refusal) return frame;
  Result<Refusal> refusal = decode<Refusal>(*frame);
  if (!refusal) return refusal.error();
  Error& error = refusal->error;
  if (error.code > Errc::stopping) error.code = Errc::io;
  if (remote_)
    error.message = fmt::format("on {}: {}", peer_.substr(0, peer_.rfind(':')), error.message);
  return error;
}

void Link::hang_up() {
  shutdown(socket_.get(), SHUT_WR);
  while (read()) continue;
}

Error Link::lost() const {
  return fail(Errc::gone, "the connection to {} was lost; run the command again", peer_);
}

}  // namespace nmraid::backup
