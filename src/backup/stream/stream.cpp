#include "backup/stream/stream.h"

#include <zstd.h>

#include <algorithm>
#include <cstring>

#include "format/geometry.h"

namespace nmraid::backup {
namespace {

enum class Packing : uint8_t { plain, zstd };

constexpr size_t kLongestName = 4096;
constexpr size_t kSampleSize = 32 * kKiB;

// Empty unless it pays.
Buffer packed(Bytes data) {
  const Buffer room = Buffer::allocate(data.size() - data.size() / 8);
  const size_t size = ZSTD_compress(room.data(), room.size(), data.data(), data.size(), 1);
  return ZSTD_isError(size) != 0 ? Buffer() : room.slice(0, size);
}

// Samples keep encrypted and compressed contents from costing a full attempt.
bool worth_packing(Bytes data) {
  if (data.size() < 4 * kSampleSize) return !data.empty();
  return !packed(data.first(kSampleSize)).empty() || !packed(data.last(kSampleSize)).empty();
}

}  // namespace

Status check_header(const Header& header) {
  if (header.size > kMaxVolumeSize) {
    return fail(Errc::corrupt, "the stream claims a volume of {} bytes", header.size);
  }
  if (std::max(header.name.size(), header.since_name.size()) > kLongestName) {
    return fail(Errc::corrupt, "the stream has a name of more than {} bytes", kLongestName);
  }
  if (header.sector_size != 0 && header.sector_size != 512 && header.sector_size != kBlockSize) {
    return fail(Errc::corrupt, "the stream claims sectors of {} bytes", header.sector_size);
  }
  return {};
}

void add_extent(Extents& extents, Extent extent) {
  if (!extents.empty() && extents.back().zeros == extent.zeros &&
      extents.back().end() == extent.offset) {
    extents.back().length += extent.length;
  } else {
    extents.push_back(extent);
  }
}

uint64_t data_in(const Extents& extents) {
  uint64_t bytes = 0;
  for (const Extent& extent : extents) bytes += extent.zeros ? 0 : extent.length;
  return bytes;
}

Status check_extents(const Extents& extents, uint64_t volume_size) {
  uint64_t position = 0;
  for (const Extent& extent : extents) {
    if (extent.offset > volume_size || extent.length > volume_size - extent.offset) {
      return fail(Errc::corrupt, "the stream has a change at {} that lies past its size of {}",
                  extent.offset, volume_size);
    }
    if (extent.offset < position || extent.length == 0) {
      return fail(Errc::corrupt, "the stream has an empty or misplaced change at {}",
                  extent.offset);
    }
    position = extent.end();
  }
  if (extents.empty() || extents.size() > kMaxBatchExtents || data_in(extents) > kMaxBatchData) {
    return fail(Errc::corrupt, "the stream has a frame with no changes, or too many");
  }
  return {};
}

Batch without_zero_blocks(const Batch& batch) {
  Extents extents;
  uint8_t* const data = batch.data.data();
  size_t taken = 0, kept = 0;
  for (const Extent& extent : batch.extents) {
    if (extent.zeros) {
      add_extent(extents, extent);
      continue;
    }
    for (uint64_t offset = extent.offset; offset < extent.end();) {
      const uint64_t length = std::min(kBlockSize - offset % kBlockSize, extent.end() - offset);
      const bool zeros = all_zeros({data + taken, length});
      add_extent(extents, {offset, length, zeros});
      if (!zeros && kept != taken) std::memmove(data + kept, data + taken, length);
      if (!zeros) kept += length;
      taken += length;
      offset += length;
    }
  }
  return {std::move(extents), batch.data.slice(0, kept)};
}

Frame encode_batch(const Batch& batch, bool compress) {
  const Bytes plain = batch.data.span();
  const Buffer smaller = compress && worth_packing(plain) ? packed(plain) : Buffer();
  const Bytes data = smaller.empty() ? plain : smaller.span();
  const std::vector<uint8_t> list =
      to_wire(batch.extents, smaller.empty() ? Packing::plain : Packing::zstd);
  const Buffer payload = Buffer::allocate(list.size() + data.size());
  // GCC 12's ranges::copy would go byte by byte.
  std::copy_n(data.data(), data.size(), std::copy_n(list.data(), list.size(), payload.data()));
  return make_frame(FrameType::changes, payload);
}

Result<Batch> decode_batch(const Frame& frame, uint64_t volume_size) {
  Batch batch;
  Packing packing{};
  if (frame.type != FrameType::changes ||
      !from_wire(frame.payload.span(), batch.extents, packing)) {
    return unexpected_frame(frame);
  }
  if (Status sound = check_extents(batch.extents, volume_size); !sound) return sound.error();
  const size_t start = to_wire(batch.extents, packing).size();
  const Buffer rest = frame.payload.slice(start, frame.payload.size() - start);
  const uint64_t size = data_in(batch.extents);
  if (packing == Packing::plain && rest.size() == size) {
    batch.data = rest;
    return batch;
  }
  batch.data = Buffer::allocate(size);
  if (packing != Packing::zstd ||
      ZSTD_decompress(batch.data.data(), size, rest.data(), rest.size()) != size) {
    return fail(Errc::corrupt, "the stream's data at {} does not fit its list of changes",
                batch.extents.front().offset);
  }
  return batch;
}

uint64_t position_after(const Frame& frame) {
  Extents extents;
  const bool listed = frame.type == FrameType::changes || frame.type == FrameType::digest;
  if (!listed || !from_wire(frame.payload.span(), extents) || extents.empty()) return 0;
  return extents.back().end();
}

}  // namespace nmraid::backup
