#include "backup/stream/pipe.h"

#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <chrono>
#include <thread>

#include "os/files.h"

namespace nmraid::backup {

Status Input::read(std::span<uint8_t> into) {
  while (!into.empty()) {
    const ssize_t size = ::read(fd_, into.data(), into.size());
    if (size < 0 && errno == EINTR) continue;
    if (size < 0) return errno_error(errno, "cannot read the stream");
    if (size == 0) return fail(Errc::gone, "the stream is cut short after {} bytes", position_);
    position_ += size;
    into = into.subspan(size);
  }
  return {};
}

Result<std::string> Input::read_text(size_t size) {
  std::vector<uint8_t> bytes(size);
  if (Status got = read(bytes); !got) return got.error();
  return std::string(bytes.begin(), bytes.end());
}

Result<Frame> Input::read_frame(size_t limit) {
  FrameHead head{};
  if (Status got = read(head); !got) return got.error();
  const Result<Buffer> payload = FrameChain::payload_for(head, limit);
  if (!payload) return payload.error();
  if (Status got = read(payload->span()); !got) return got.error();
  return chain_.verify(head, *payload);
}

Status Input::check_ended() {
  const Result<std::string> more = read_text(1);
  if (more) return fail(Errc::corrupt, "the stream goes on after its end; give one at a time");
  return more.error().code == Errc::gone ? Status() : more.error();
}

Status Output::write(Bytes bytes) {
  // Small pieces show the reader that a slow stream is alive.
  const size_t step = rate_ == 0 ? bytes.size() : std::max<size_t>(rate_ / 16, 1);
  while (!bytes.empty()) {
    const size_t size = std::min(step, bytes.size());
    if (rate_ != 0) pace(size);
    Status written = write_all(fd_, {reinterpret_cast<const char*>(bytes.data()), size}, what_);
    if (!written) return written;
    position_ += size;
    bytes = bytes.subspan(size);
  }
  return {};
}

Status Output::write_frame(const Frame& frame) {
  if (Status written = write(chain_.seal(frame)); !written) return written;
  return write(frame.payload.span());
}

void Output::pace(size_t size) {
  using Seconds = std::chrono::duration<double>;
  constexpr double kLongestBurst = 0.1;
  const double now = Seconds(std::chrono::steady_clock::now().time_since_epoch()).count();
  next_seconds_ = std::max(next_seconds_, now - kLongestBurst) +
                  static_cast<double>(size) / static_cast<double>(rate_);
  std::this_thread::sleep_for(Seconds(next_seconds_ - now));
}

}  // namespace nmraid::backup
