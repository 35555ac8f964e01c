#include "format/backlog_ring.h"

#include <algorithm>

#include "base/result.h"
#include "format/wire.h"

namespace nmraid {

template <typename Wire>
void fields(Wire& wire, BacklogList& list) {
  wire(list.era, list.stored, list.trimmed, list.zeroed);
}

namespace {

constexpr uint64_t kMapsShareOfTheBacklog = 32;
constexpr uint64_t kMostBacklogBlocks = uint64_t{1} << 28;
// The record's length, the era, and three counts.
constexpr uint64_t kBytesOfAnEmptyList = 24;
constexpr uint64_t kPositionLimit = uint64_t{1} << 47;

PageHeader list_page_header(const Uuid& array, uint64_t id, uint64_t position, uint64_t page) {
  return {PageKind::backlog, array, (position << 16) + page, id};
}

}  // namespace

BacklogArea::BacklogArea(const Geometry& geometry) : stripe_blocks(geometry.stripe_blocks) {
  const uint64_t all = geometry.max_size() / geometry.stripe_size();
  const uint64_t count = std::min(all / kMapsShareOfTheBacklog, kMostBacklogBlocks / stripe_blocks);
  stripes = {CatalogArea(geometry).stripes.first - count, count};
  const uint64_t bytes = stripe_blocks / 2 * kPagePayloadSize;
  most_entries = beyond(bytes, kBytesOfAnEmptyList) / sizeof(uint64_t);
}

uint64_t BacklogRecord::revoked_before(uint64_t stripe) const {
  const auto next = std::ranges::upper_bound(steps, stripe, {}, &BacklogStep::first_stripe);
  return next == steps.begin() ? 0 : std::prev(next)->revoked_before;
}

bool BacklogRecord::plausible(const Geometry& geometry) const {
  const BacklogArea area(geometry);
  const auto in_ring = [&](uint64_t position) { return position <= tail + area.stripes.count; };
  const auto run_fits = [&](StripeRun run) {
    return run.count > 0 && in_ring(run.first) && in_ring(run.count) && in_ring(run.end());
  };
  return area.stripes.count > 0 && area.most_entries > 0 && tail < kPositionLimit &&
         std::ranges::is_sorted(steps, {}, &BacklogStep::first_stripe) &&
         std::ranges::all_of(steps, in_ring, &BacklogStep::revoked_before) &&
         std::ranges::all_of(abandoned, run_fits);
}

Buffers encode_backlog_list(const Uuid& array, const BacklogArea& area, uint64_t id,
                            uint64_t position, const BacklogList& list) {
  const Buffer pages = seal_record(list_page_header(array, id, position, 0), to_wire(list));
  const uint64_t count = pages.size() / kBlockSize;
  require(count <= area.stripe_blocks / 2, "a list fits its stripe twice");
  Buffers blocks(area.stripe_blocks);
  for (uint64_t page = 0; page < count; ++page)
    blocks[page] = blocks[area.stripe_blocks - 1 - page] = block_at(pages, page);
  return blocks;
}

std::optional<BacklogList> decode_backlog_list(const Uuid& array, const BacklogArea& area,
                                               uint64_t id, uint64_t position,
                                               const Buffers& blocks) {
  Buffers pages;
  for (uint64_t page = 0; page == 0 || page < record_pages(pages.front()); ++page) {
    if (page >= area.stripe_blocks / 2) return {};
    for (const uint64_t block : {page, area.stripe_blocks - 1 - page}) {
      if (pages.size() == page &&
          open_page(blocks.at(block)) == list_page_header(array, id, position, page))
        pages.push_back(blocks[block]);
    }
    if (pages.size() == page) return {};
  }
  BacklogList list;
  if (!from_wire(record_contents(pages), list) || list.era > kLastEra) return {};
  for (const auto* kind : {&list.stored, &list.trimmed, &list.zeroed}) {
    const bool rising = std::ranges::adjacent_find(*kind, std::greater_equal()) == kind->end();
    if (!rising || (!kind->empty() && kind->back() / area.stripe_blocks >= area.stripes.first))
      return {};
  }
  return list;
}

}  // namespace nmraid
