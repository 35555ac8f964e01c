#include "format/stripe_layout.h"

#include <algorithm>

#include "format/map_page.h"
#include "format/table.h"

namespace nmraid {

StripeLayout::StripeLayout(const Geometry& geometry, const Shape& stripe_shape)
    : shape(stripe_shape),
      code(Code::get(shape)),
      data_blocks(geometry.stripe_blocks),
      depth(code->depth()),
      height(static_cast<uint32_t>(round_up(divide_up(data_blocks, shape.data), depth))),
      table_pages(static_cast<uint32_t>(
          divide_up(Table::encoded_size(stored_blocks(), data_blocks), kPagePayloadSize))),
      // Each page gets two copies more than the members that may be lost.
      table_blocks(static_cast<uint32_t>(divide_up(table_pages * (shape.parity + 2), width()))),
      slots_per_group(std::min(geometry.region_blocks / strip_blocks(), 1U << kSlotIndexBits)) {}

std::optional<std::string> StripeLayout::problem(const Geometry& geometry, const Shape& shape) {
  if (auto problem = shape_problem(shape)) return problem;
  const StripeLayout layout(geometry, shape);
  const bool commit_fits = header_blocks_for(layout.table_pages) <= geometry.header_blocks;
  if (layout.slots_per_group > 0 && layout.height <= geometry.log_blocks && commit_fits) return {};
  return fmt::format(
      "a stripe of {} does not fit this array's regions or log; choose a shape nearer to the "
      "one it was created with",
      to_string(shape));
}

}  // namespace nmraid
