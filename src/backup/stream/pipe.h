#pragma once

#include <cstdint>
#include <span>
#include <string>
#include <vector>

#include "backup/stream/frame.h"

// Bytes and frames over a descriptor, which is borrowed. These calls block.

namespace nmraid::backup {

class Input {
 public:
  explicit Input(int fd) : fd_(fd) {}

  // Fills all of `into`. `gone` if the input ends first.
  Status read(std::span<uint8_t> into);
  Result<std::string> read_text(size_t size);
  Result<Frame> read_frame(size_t limit = kMaxPayload);
  // Fails unless the input ends here.
  Status check_ended();

  // How much has been taken.
  uint64_t position() const { return position_; }

 private:
  int fd_;
  FrameChain chain_;
  uint64_t position_ = 0;
};

class Output {
 public:
  // `what` is for messages.
  Output(int fd, std::string what) : fd_(fd), what_(std::move(what)) {}

  Status write(Bytes bytes);
  Status write_frame(const Frame& frame);
  // In bytes per second; 0 for none.
  void limit_rate(uint64_t rate) { rate_ = rate; }

  uint64_t position() const { return position_; }

 private:
  void pace(size_t size);

  int fd_;
  std::string what_;
  FrameChain chain_;
  uint64_t position_ = 0;
  uint64_t rate_ = 0;
  double next_seconds_ = 0;
};

}  // namespace nmraid::backup
