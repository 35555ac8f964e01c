#include "format/table.h"

#include <algorithm>

#include "base/checksum.h"
#include "format/wire.h"

namespace nmraid {

namespace {

// Those that show which data is zeros.
std::span<const uint32_t> telling_checksums(const Table& table, const StripeLayout& layout) {
  const std::span<const uint32_t> all = table.checksums;
  return layout.code->systematic() ? all.first(layout.data_blocks) : all;
}

}  // namespace

Table Table::empty(const StripeLayout& layout) {
  return {std::vector<uint32_t>(layout.stored_blocks(), kZero),
          std::vector<uint8_t>(divide_up(layout.data_blocks, 8), 0)};
}

void Table::set_detached(uint32_t data_block, bool value) {
  const unsigned bit = 1U << (data_block % 8);
  uint8_t& byte = detached_bits[data_block / 8];
  byte = static_cast<uint8_t>(value ? byte | bit : byte & ~bit);
}

bool Table::any_detached() const {
  return std::ranges::any_of(detached_bits, [](uint8_t byte) { return byte != 0; });
}

bool Table::fits(const StripeLayout& layout) const {
  return checksums.size() == layout.stored_blocks() &&
         detached_bits.size() == divide_up(layout.data_blocks, 8);
}

bool Table::blank(const StripeLayout& layout) const {
  return !any_detached() && std::ranges::all_of(telling_checksums(*this, layout),
                                                [](uint32_t sum) { return sum == kZero; });
}

bool Table::mostly_zeros(const StripeLayout& layout) const {
  const std::span<const uint32_t> telling = telling_checksums(*this, layout);
  return 2 * std::ranges::count(telling, kZero) > std::ssize(telling);
}

uint64_t Table::hash(uint64_t stripe) const {
  return hash64(to_wire(stripe, *this));
}

Buffer encode_table(const Uuid& array, const Table& table, uint64_t hash) {
  return seal_pages({PageKind::table, array, 0, hash}, to_wire(table));
}

Buffers table_blocks_of(const StripeLayout& layout, const Buffer& pages, uint32_t strip) {
  Buffers blocks;
  for (uint32_t i = 0; i < layout.table_blocks; ++i) {
    append(blocks, block_at(pages, layout.table_page_at(strip, i)));
  }
  return blocks;
}

bool is_table_page(const Buffer& block, const Uuid& array, uint32_t page, uint64_t hash) {
  return open_page(block) == PageHeader{PageKind::table, array, page, hash};
}

std::optional<Table> decode_table(const StripeLayout& layout, const Buffers& pages) {
  Table table;
  if (!from_wire(joined_payloads(pages), table) || !table.fits(layout)) return {};
  return table;
}

}  // namespace nmraid
