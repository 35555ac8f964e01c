#pragma once

#include <cstdint>
#include <optional>
#include <vector>

#include "base/buffer.h"
#include "format/page.h"

namespace nmraid {

// A block of the volume as one write left it. Of two writes the later has the higher ticket.
struct IntentEntry {
  uint64_t block = 0;
  uint64_t ticket = 0;
  // Zeros are not stored.
  bool zeros = false;
};

// A commit has taken the stripe's writes up to this ticket, or later ones in their place.
struct Revocation {
  uint64_t stripe = 0;
  uint64_t through = 0;
};

// Where a piece of a record begins: on which of the log's holders, and how far into the half.
struct PiecePlace {
  uint16_t holder = 0;
  uint32_t position = 0;
};

// How a record's stored blocks are cut into data pieces of equal height. Block i is in row
// i mod rows of piece i / rows. The last piece may be short, and counts as filled with zeros.
struct PieceLayout {
  PieceLayout(uint32_t stored_blocks, uint32_t most_data_pieces, uint32_t parity_pieces);

  uint32_t pieces() const { return data + parity; }
  uint32_t height(uint32_t piece) const;
  // The place of a piece's first block among the data blocks followed by the parity blocks.
  uint32_t first_of(uint32_t piece) const {
    return piece < data ? piece * rows : blocks + (piece - data) * rows;
  }
  uint32_t all_blocks() const { return blocks + parity * rows; }

  uint32_t blocks;
  uint32_t rows;
  uint32_t data;
  uint32_t parity;
};

// The page in front of each piece of a record of the intent log.
struct IntentHeader {
  // From 1.
  uint64_t number = 0;
  // Every record up to this one was durable, in all its pieces, before this one was written.
  uint64_t acknowledged = 0;
  std::vector<PiecePlace> pieces;
  std::vector<IntentEntry> entries;
  // Of the data blocks, and then of the parity blocks.
  std::vector<uint64_t> hashes;
  std::vector<Revocation> revocations;

  uint32_t stored_blocks() const;
  // How many more revocations its page has room for.
  size_t room_for_revocations() const;
};

// The most rows that a record of this many pieces can have, with its header in one page.
uint32_t most_intent_rows(uint32_t data, uint32_t parity);

Buffer encode_intent_header(const Uuid& array, uint64_t log_id, const IntentHeader& header);
// Nothing for a block that is no header of this log.
std::optional<IntentHeader> decode_intent_header(const Buffer& block, const Uuid& array,
                                                 uint64_t log_id);

// `blocks` has the data in front, and room for PieceLayout::all_blocks(). Fills in the parity. With
// one data piece the others are copies of it, so it does nothing and needs no room.
void encode_pieces(const PieceLayout& layout, const Buffer& blocks);
// Computes the data blocks of `row` that are not `good`, as far as the good ones allow.
void decode_pieces(const PieceLayout& layout, const Buffer& blocks, uint32_t row,
                   const std::vector<bool>& good);

}  // namespace nmraid
