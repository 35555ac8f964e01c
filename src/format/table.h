#pragma once

#include <cstdint>
#include <optional>
#include <vector>

#include "format/page.h"
#include "format/stripe_layout.h"

namespace nmraid {

// What each block of a stripe should hold.
struct Table {
  // The block is zeros, and its place on the member means nothing.
  static constexpr uint32_t kZero = 0;
  // A parity block that could not be brought up to date. It is never read, only computed.
  static constexpr uint32_t kUnknown = 1;

  // One for each stored block.
  std::vector<uint32_t> checksums;
  // One bit for each data block. A detached block could not be read when its row's parity was
  // last computed, and counts as zeros there. Only a copy that matches its checksum brings it back.
  std::vector<uint8_t> detached_bits;

  static Table empty(const StripeLayout& layout);
  static uint64_t encoded_size(uint64_t stored_blocks, uint64_t data_blocks) {
    return 8 + 4 * stored_blocks + divide_up(data_blocks, 8);
  }

  bool detached(uint32_t data_block) const {
    return (detached_bits[data_block / 8] >> (data_block % 8) & 1) != 0;
  }
  void set_detached(uint32_t data_block, bool value);
  bool any_detached() const;
  bool fits(const StripeLayout& layout) const;
  // Whether the stripe is all zeros.
  bool blank(const StripeLayout& layout) const;
  bool mostly_zeros(const StripeLayout& layout) const;
  uint64_t hash(uint64_t stripe) const;

  bool operator==(const Table&) const = default;
};

template <typename Wire>
void fields(Wire& wire, Table& table) {
  wire(table.checksums, table.detached_bits);
}

// The layout's `table_pages`, each tagged with the table's hash.
Buffer encode_table(const Uuid& array, const Table& table, uint64_t hash);
// The table blocks that `strip` carries.
Buffers table_blocks_of(const StripeLayout& layout, const Buffer& pages, uint32_t strip);
bool is_table_page(const Buffer& block, const Uuid& array, uint32_t page, uint64_t hash);
// The pages' tags vouch for it. Its hash may be from before its slot was handed to another stripe.
std::optional<Table> decode_table(const StripeLayout& layout, const Buffers& pages);

}  // namespace nmraid
