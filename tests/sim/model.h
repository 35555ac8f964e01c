#pragma once

#include <cstdint>
#include <vector>

#include "async/volume.h"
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
  ByteRange all() const { return {0, size()}; }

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
  void check_read(ByteRange range, const Buffers& data, const Floors& floors, bool binding);
  void check_holes(ByteRange range, const std::vector<Volume::Extent>& extents,
                   const Floors& floors);
  // Whether a read of the whole volume may return this now.
  bool allows(Bytes data) const;

  // What a snapshot may hold that was begun at these floors, and has ended now.
  Model frozen(const Floors& floors) const;
  // The volume now holds this, durably. Floors from before allow it.
  void become(const Model& frozen);
  // Whether two frozen models may have the same block there. Past its end, each has zeros.
  bool may_equal(const Model& other, uint64_t offset) const;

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
  Buffers alternatives(uint64_t offset) const;
  void check_block(uint64_t offset, Bytes data, Stamp floor, bool binding);
  [[noreturn]] void report_wrong(uint64_t offset, Bytes data, Stamp floor) const;

  std::vector<Block> blocks_;
  Stamp last_stamp_ = 0;
};

}  // namespace nmraid::sim
