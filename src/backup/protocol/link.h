#pragma once

#include <string>

#include "backup/protocol/messages.h"
#include "backup/stream/pipe.h"
#include "os/fd.h"

namespace nmraid::backup {

// A command's end of a session. Calls block, and SIGPIPE must be ignored.
class Link {
 public:
  // `peer` is for messages: the volume, with its host if that is another.
  Link(Fd socket, std::string peer);

  // For a socket that leads to `serve-sync`, before all else.
  Status open_remote(const Open& open);
  bool remote() const { return remote_; }
  const std::string& peer() const { return peer_; }

  // If the peer has left with a Refusal, these return that.
  Status write(const Frame& frame);
  Result<Frame> read();
  // Says no more, and waits until the peer has cleaned up and left.
  void hang_up();

  template <typename Answer>
  Result<Answer> expect() {
    const Result<Frame> frame = read();
    if (!frame) return frame.error();
    return decode<Answer>(*frame);
  }

  template <typename Answer, typename Question>
  Result<Answer> ask(const Question& question) {
    if (Status written = write(encode(question)); !written) return written.error();
    return expect<Answer>();
  }

  template <typename Question>
  Status tell(const Question& question) {
    const Result<Ok> answer = ask<Ok>(question);
    return answer ? Status() : answer.error();
  }

  void limit_rate(uint64_t rate) { output_.limit_rate(rate); }
  // In both directions.
  uint64_t bytes() const { return input_.position() + output_.position(); }

 private:
  Error lost() const;

  Fd socket_;
  std::string peer_;
  bool remote_ = false;
  Input input_;
  Output output_;
};

}  // namespace nmraid::backup
