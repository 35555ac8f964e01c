#include "format/intent_record.h"

#include <algorithm>

#include "base/result.h"
#include "base/size.h"
#include "format/wire.h"
#include "nmraid/code.h"

namespace nmraid {

template <typename Wire>
void fields(Wire& wire, IntentEntry& entry) {
  wire(entry.block, entry.ticket, entry.zeros);
}

template <typename Wire>
void fields(Wire& wire, Revocation& revocation) {
  wire(revocation.stripe, revocation.through);
}

template <typename Wire>
void fields(Wire& wire, PiecePlace& place) {
  wire(place.holder, place.position);
}

namespace {

// In bytes, as stored.
constexpr size_t kRoomForLists = kPagePayloadSize - 24;
constexpr size_t kPlaceSize = 6;
constexpr size_t kEntrySize = 17;
constexpr size_t kBlockHashSize = 8;
constexpr size_t kRevocationSize = 16;

std::vector<uint8_t*> pointers_of_row(const PieceLayout& layout, const Buffer& blocks,
                                      uint32_t row) {
  std::vector<uint8_t*> pointers(layout.pieces(), Buffer::shared_zeros(kBlockSize).data());
  for (uint32_t piece = 0; piece < layout.pieces(); ++piece) {
    if (row >= layout.height(piece)) continue;
    pointers[piece] = blocks.data() + (layout.first_of(piece) + row) * kBlockSize;
  }
  return pointers;
}

std::shared_ptr<const Code> code_of(const PieceLayout& layout) {
  return Code::get({CodeKind::cauchy, layout.data, layout.parity});
}

}  // namespace

PieceLayout::PieceLayout(uint32_t stored_blocks, uint32_t most_data_pieces, uint32_t parity_pieces)
    : blocks(stored_blocks),
      rows(static_cast<uint32_t>(divide_up(blocks, most_data_pieces))),
      data(rows == 0 ? 1 : static_cast<uint32_t>(divide_up(blocks, rows))),
      parity(parity_pieces) {}

uint32_t PieceLayout::height(uint32_t piece) const {
  return piece + 1 == data ? blocks - piece * rows : rows;
}

uint32_t IntentHeader::stored_blocks() const {
  return static_cast<uint32_t>(std::ranges::count(entries, false, &IntentEntry::zeros));
}

size_t IntentHeader::room_for_revocations() const {
  const size_t used = pieces.size() * kPlaceSize + entries.size() * kEntrySize +
                      hashes.size() * kBlockHashSize + revocations.size() * kRevocationSize;
  require(used <= kRoomForLists, "a record's header is one page");
  return (kRoomForLists - used) / kRevocationSize;
}

uint32_t most_intent_rows(uint32_t data, uint32_t parity) {
  const size_t row = data * kEntrySize + (data + parity) * kBlockHashSize;
  return static_cast<uint32_t>((kRoomForLists - (data + parity) * kPlaceSize) / row);
}

Buffer encode_intent_header(const Uuid& array, uint64_t log_id, const IntentHeader& header) {
  return seal_pages({PageKind::intent, array, header.number, log_id},
                    to_wire(header.acknowledged, header.pieces, header.entries, header.hashes,
                            header.revocations));
}

std::optional<IntentHeader> decode_intent_header(const Buffer& block, const Uuid& array,
                                                 uint64_t log_id) {
  const auto page = open_page(block);
  if (!page || *page != PageHeader{PageKind::intent, array, page->number, log_id}) return {};
  IntentHeader header{.number = page->number};
  if (!from_wire(page_payload(block), header.acknowledged, header.pieces, header.entries,
                 header.hashes, header.revocations)) {
    return {};
  }
  return header;
}

void encode_pieces(const PieceLayout& layout, const Buffer& blocks) {
  if (layout.data == 1 || layout.parity == 0) return;
  const auto code = code_of(layout);
  for (uint32_t row = 0; row < layout.rows; ++row)
    code->encode(pointers_of_row(layout, blocks, row), kBlockSize);
}

void decode_pieces(const PieceLayout& layout, const Buffer& blocks, uint32_t row,
                   const std::vector<bool>& good) {
  ElementSet known(layout.pieces());
  ElementSet wanted(layout.pieces());
  for (uint32_t piece = 0; piece < layout.pieces(); ++piece) {
    known[piece] = row >= layout.height(piece) || good[layout.first_of(piece) + row];
    wanted[piece] = piece < layout.data && !known[piece];
  }
  const std::vector<uint8_t*> pointers = pointers_of_row(layout, blocks, row);
  if (layout.data == 1) {
    const auto copy = static_cast<size_t>(std::ranges::find(known, true) - known.begin());
    if (wanted[0] && copy < known.size()) std::copy_n(pointers[copy], kBlockSize, pointers[0]);
  } else if (layout.parity > 0) {
    const auto plan = code_of(layout)->plan(known, wanted);
    if (!plan->outputs().empty()) plan->run(pointers, kBlockSize);
  }
}

}  // namespace nmraid
