#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <string>

#include "format/geometry.h"
#include "nmraid/code.h"

namespace nmraid {

// The most that one patch takes of a header area. A commit names each logged block in 8 bytes,
// twice what the table spends on it.
constexpr uint32_t header_blocks_for(uint32_t table_pages) {
  return table_pages * 3 + 1;
}

// How a stripe of one shape lies in a slot.
//
// A strip is `table_blocks` of table and then `height` blocks. A stripe's blocks are numbered strip
// by strip, so in a systematic code the volume's blocks come first, in order. The rw code stores no
// data as it is: its data blocks are numbered after the stored ones, as strips that lie nowhere.
struct StripeLayout {
  StripeLayout(const Geometry& geometry, const Shape& stripe_shape);

  // Why `shape` is no code, or cannot be used with this geometry.
  static std::optional<std::string> problem(const Geometry& geometry, const Shape& shape);

  Shape shape;
  std::shared_ptr<const Code> code;
  // The blocks of the volume. Data strips are padded with zeros beyond them.
  uint32_t data_blocks;
  // The blocks that a row has on each strip.
  uint32_t depth;
  uint32_t height;
  uint32_t table_pages;
  uint32_t table_blocks;
  uint32_t slots_per_group;

  uint32_t width() const { return shape.width(); }
  uint32_t rows() const { return height / depth; }
  uint32_t strip_blocks() const { return table_blocks + height; }
  uint32_t stored_blocks() const { return width() * height; }
  uint32_t first_data_block() const { return shape.kind == CodeKind::rw ? stored_blocks() : 0; }
  uint32_t all_blocks() const { return code->elements() * rows(); }

  uint32_t strip_of(uint32_t block) const { return block / height; }
  uint32_t row_of(uint32_t block) const { return block % height / depth; }
  uint32_t element_of(uint32_t block) const { return strip_of(block) * depth + block % depth; }
  uint32_t block_of(uint32_t row, uint32_t element) const {
    return element / depth * height + row * depth + element % depth;
  }
  // Which of the stripe's volume blocks this is, if any.
  std::optional<uint32_t> data_block_of(uint32_t block) const {
    if (block < first_data_block() || block - first_data_block() >= data_blocks) return {};
    return block - first_data_block();
  }
  // Whether each half of the strips has as many copies of the table as it needs. One half can then
  // be overwritten while the other stands in, and a commit need not carry the whole table.
  bool table_in_each_half() const { return table_pages == 1 && width() / 2 >= shape.parity + 2; }
  unsigned half_of(uint32_t strip) const { return strip < width() / 2 ? 0 : 1; }
  // The page of the table that a strip carries in one of its table blocks.
  uint32_t table_page_at(uint32_t strip, uint32_t table_block) const {
    return (strip * table_blocks + table_block) % table_pages;
  }
};

}  // namespace nmraid
