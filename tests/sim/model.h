#pragma once

#include <cstdint>
#include <vector>

#include "base/buffer.h"
#include "base/size.h"

namespace nmraid::sim {

// What the promises allow each block of the volume to hold.
//
// A block has versions, stamped in the order of the calls that wrote them. A read may see the last
// one acknowledged before it began, or a later one. A power cut may go back to the last one
// flushed. Versions with the same stamp are alternatives, until a read shows which is true.
class Model {
 public:
  using Stamp = uint64_t;
  // For consecutive blocks, the oldest stamp that is allowed.
  using Floors = std::vector<Stamp>;

  // What is cut off must be allowed to be zeros, and comes back as zeros.
  void resize(uint64_t size);
  uint64_t size() const { return blocks_.size() * kBlockSize; }

  // The write may take effect from now on, in any of its blocks. Empty `data` means zeros.
  Stamp begin_write(ByteRange range, const Buffer& data);
  void end_write(ByteRange range, Stamp stamp, bool acknowledged);
  // Whether the outcome of writing a part of this block is simple enough to track.
  bool takes_partial_write(uint64_t offset) const;

  Floors acknowledged(ByteRange range) const;
  Floors flushed(ByteRange range) const;
  void end_flush(const Floors& acknowledged_before);

  // Ends the run when `data` is not allowed. With `binding`, what it shows must stay so.
  void check_read(uint64_t offset, Bytes data, const Floors& floors, bool binding);

  // The engine has ended, and every call with it.
  void restart(bool cache_survives);

 private:
  struct Version {
    Stamp stamp = 0;
    Buffer bytes;
  };

  struct Block {
    std::vector<Version> versions;
    Stamp acknowledged = 0;
    Stamp flushed = 0;
    unsigned writers = 0;
  };

  // Stamps are even. An alternative that proves false moves to the odd one before.
  Stamp next_stamp() { return last_stamp_ += 2; }
  Floors floors_of(ByteRange range, Stamp Block::* floor) const;
  void check_block(uint64_t offset, Bytes data, Stamp floor, bool binding);
  [[noreturn]] void report_wrong(uint64_t offset, Bytes data, Stamp floor) const;

  std::vector<Block> blocks_;
  Stamp last_stamp_ = 0;
};

}  // namespace nmraid::sim
