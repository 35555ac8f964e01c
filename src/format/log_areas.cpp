#include "format/log_areas.h"
#include "format/commit.h"

#include <algorithm>

namespace nmraid {

LogDivision LogDivision::choose(const Geometry& geometry, const std::vector<Shape>& shapes) {
  uint32_t headers = geometry.header_blocks / 2;
  // The stripe's span leaves room for a reshape to fewer and higher strips.
  uint32_t redo = std::max(geometry.log_blocks / 2, geometry.stripe_blocks);
  for (const Shape& shape : shapes) {
    const StripeLayout layout(geometry, shape);
    headers = std::max(headers, header_blocks_for(layout.table_pages));
    redo = std::max(redo, layout.height);
  }
  return {std::min(headers, geometry.header_blocks), std::min(redo, geometry.log_blocks)};
}

bool LogDivision::plausible(const Geometry& geometry) const {
  return header_blocks >= 1 && header_blocks <= geometry.header_blocks && redo_blocks >= 1 &&
         redo_blocks <= geometry.log_blocks;
}

LogAreas::LogAreas(const Geometry& geometry, const LogDivision* division)
    : start(geometry.header_start(0)),
      header_blocks(division != nullptr ? division->header_blocks : geometry.header_blocks),
      redo_blocks(division != nullptr ? division->redo_blocks : geometry.log_blocks),
      intent_blocks(geometry.header_blocks - header_blocks +
                    (geometry.log_blocks - redo_blocks) / 2) {}

bool LogAreas::take(const StripeLayout& layout) const {
  return layout.height <= redo_blocks && header_blocks_for(layout.table_pages) <= header_blocks;
}

bool LogAreas::take_index(const StripeLayout& layout) const {
  constexpr uint64_t kPatches = 16;
  const StripeChange patch{.table = Table::empty(layout)};
  const uint64_t header = encoded_size(patch, layout.depth * layout.width(), layout.width());
  return kPatches * layout.depth <= redo_blocks &&
         record_pages(kEmptyCommitSize + kPatches * header) <= header_blocks;
}

}  // namespace nmraid
