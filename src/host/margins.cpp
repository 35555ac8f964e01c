#include "host/margins.h"

#include <algorithm>
#include <vector>

#include "devices/transfer.h"
#include "format/claim_offset.h"
#include "format/label.h"

namespace nmraid {
namespace {

constexpr Duration kClearTimeout = std::chrono::seconds(30);

void add_pieces(std::vector<ByteRange>& pieces, uint64_t start, uint64_t end,
                const std::set<uint64_t>& kept) {
  for (uint64_t offset = start; offset < end; offset += kBlockSize) {
    if (kept.contains(offset / kBlockSize)) continue;
    if (pieces.empty() || pieces.back().end() != offset ||
        pieces.back().length == Buffer::kMaxSharedZeros) {
      pieces.push_back({offset, 0});
    }
    pieces.back().length += std::min(kBlockSize, end - offset);
  }
}

}  // namespace

std::set<uint64_t> blocks_to_keep(const Device& device, std::optional<uint32_t> format) {
  std::set<uint64_t> kept;
  if (device.remote()) kept.insert(kClaimOffset / kBlockSize);
  if (!format) return kept;
  for (const uint64_t block : Geometry::label_blocks(device.size(), *format)) kept.insert(block);
  for (unsigned place = 0; place < 4; ++place) {
    kept.insert(Geometry::epoch_claim_block(place / 2, place % 2));
  }
  return kept;
}

Task<int> clear_margins(Runtime& runtime, std::shared_ptr<Device> device,
                        std::optional<uint32_t> format) {
  const uint64_t size = addressable_size(*device);
  const std::set<uint64_t> kept = blocks_to_keep(*device, format);
  std::vector<ByteRange> pieces;
  add_pieces(pieces, 0, std::min(size, kHeadMargin), kept);
  add_pieces(pieces, tail_margin_start(size), size, kept);
  for (const ByteRange& piece : pieces) {
    const int error = co_await transfer(runtime, device, IoKind::write, piece.offset,
                                        Buffer::shared_zeros(piece.length), kClearTimeout);
    if (error != 0) co_return error;
  }
  co_return 0;
}

Task<int> clear_labels(Runtime& runtime, std::shared_ptr<Device> device) {
  std::set<uint64_t> places;
  for (uint32_t format = kFirstFormat; format <= kNewestFormat; ++format) {
    for (const uint64_t block : Geometry::label_blocks(device->size(), format)) {
      if (block < device->size() / kBlockSize) places.insert(block * kBlockSize);
    }
  }
  for (const uint64_t offset : places) {
    const Buffer block = Buffer::allocate(kBlockSize);
    int error = co_await transfer(runtime, device, IoKind::read, offset, block, kClearTimeout);
    if (error == 0 && decode_label(block)) {
      error = co_await transfer(runtime, device, IoKind::write, offset,
                                Buffer::shared_zeros(kBlockSize), kClearTimeout);
    }
    if (error != 0) co_return error;
  }
  co_return 0;
}

}  // namespace nmraid
