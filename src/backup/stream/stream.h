#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "backup/stream/frame.h"
#include "format/page.h"

// What a stream says: a header, batches of changes, and an end. No I/O.

namespace nmraid::backup {

inline constexpr std::string_view kStreamMagic = "nmraid stream 1\n";
inline constexpr uint64_t kMaxBatchData = kMiB;
inline constexpr size_t kMaxBatchExtents = 4096;

struct Header {
  static constexpr FrameType kType = FrameType::header;

  // The snapshot that the stream makes, and the one that it starts from.
  Uuid uuid{}, since_uuid{};
  uint64_t size = 0;
  uint64_t unix_seconds = 0;
  uint32_t sector_size = 0;
  // A schedule took the snapshot.
  bool scheduled = false;
  // `attach` should hide the partitions and LVM in it from the host.
  bool hide_contents = false;
  std::string name, since_name;

  bool incremental() const { return !since_name.empty(); }
};

void fields(auto& wire, Header& header) {
  wire(header.uuid, header.since_uuid, header.size, header.unix_seconds, header.sector_size,
       header.scheduled, header.hide_contents, header.name, header.since_name);
}

Status check_header(const Header& header);

struct Extent {
  uint64_t offset = 0;
  uint64_t length = 0;
  bool zeros = false;

  ByteRange range() const { return {offset, length}; }
  uint64_t end() const { return offset + length; }
};

void fields(auto& wire, Extent& extent) {
  wire(extent.offset, extent.length, extent.zeros);
}

// In order, and apart from each other.
using Extents = std::vector<Extent>;

// Joins `extent` to the last where it can.
void add_extent(Extents& extents, Extent extent);
uint64_t data_in(const Extents& extents);
// Whether they make a batch of a volume of that size.
Status check_extents(const Extents& extents, uint64_t volume_size);

struct Batch {
  Extents extents;
  // Of the extents that are not zeros, one after the other.
  Buffer data;
};

// Turns blocks of data that hold only zeros into extents of zeros. It overwrites the batch's data.
Batch without_zero_blocks(const Batch& batch);

// With `compress`, it uses zstd if that saves an eighth.
Frame encode_batch(const Batch& batch, bool compress);
Result<Batch> decode_batch(const Frame& frame, uint64_t volume_size);

// A batch with a hash in place of its data, for the receiver to compare with what it has stored.
struct Digest {
  static constexpr FrameType kType = FrameType::digest;

  Extents extents;
  uint64_t hash = 0;
};

void fields(auto& wire, Digest& digest) {
  wire(digest.extents, digest.hash);
}

// Where the last extent of a frame of changes or of a digest ends. 0 for any other frame.
uint64_t position_after(const Frame& frame);

struct End {
  static constexpr FrameType kType = FrameType::end;

  // In all batches.
  uint64_t data_bytes = 0;
};

void fields(auto& wire, End& end) {
  wire(end.data_bytes);
}

}  // namespace nmraid::backup
