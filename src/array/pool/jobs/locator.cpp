#include "array/pool/jobs/locator.h"

#include <algorithm>

namespace nmraid {
namespace {

const char* metadata_role(const Label& label, const Member& member, uint64_t block) {
  const Geometry& geometry = label.geometry;
  if (std::ranges::count(Geometry::label_blocks(member.size, label.version), block) != 0)
    return "label";
  if (block >= Geometry::epoch_claim_block(0, 0) && block <= Geometry::epoch_claim_block(1, 1)) {
    return "manifest";
  }
  if (block < Geometry::kManifestStart || block >= geometry.region_start(0)) return "unused";
  if (block < geometry.map_start(0)) return "manifest";
  return block < geometry.header_start(0) ? "map" : "log";
}

}  // namespace

std::optional<uint64_t> Locator::address_of(const Stripe& stripe, uint32_t block) const {
  const auto data_block = stripe.layout().data_block_of(block);
  if (!data_block) return {};
  const ByteRange range = parts_.reservations.range_of(stripe.number, *data_block, 1);
  if (range.length == 0) return {};
  return range.offset;
}

// The slot in use that covers `block` of the seat, and the strip that lies there.
std::optional<std::pair<Slot, uint32_t>> Locator::slot_at(SeatId seat, uint64_t block) const {
  for (const auto& [id, group] : parts_.space.groups()) {
    const auto region = std::ranges::find(group->regions, seat, &Region::seat);
    if (region == group->regions.end()) continue;
    const uint64_t start = group->starts[region - group->regions.begin()];
    const uint64_t index = (block - start) / group->layout->strip_blocks();
    if (block < start || index >= group->taken.size() || !group->taken[index]) continue;
    const Slot slot{group, static_cast<uint32_t>(index)};
    for (uint32_t strip = 0; strip < slot.layout().width(); ++strip) {
      if (slot.seat(strip) == seat) return std::pair{slot, strip};
    }
  }
  return {};
}

Task<Result<std::vector<RowBlock>>> Locator::locate_row(uint64_t address) const {
  const uint64_t stripe_size = parts_.context.geometry().stripe_size();
  const StripeRef stripe = co_await parts_.versions.get(address / stripe_size);
  std::vector<RowBlock> blocks;
  if (stripe && !stripe->entry.written()) co_return blocks;
  if (!stripe || !stripe->slot) co_return fail(Errc::io, "the map has lost this stripe");
  const StripeLayout& layout = stripe->layout();
  const uint32_t row = layout.row_of(static_cast<uint32_t>(address % stripe_size / kBlockSize));
  for (unsigned element = 0; element < layout.code->stored_elements(); ++element) {
    const uint32_t block = layout.block_of(row, element);
    const auto& members = parts_.roster.members_of(stripe->slot->seat(layout.strip_of(block)));
    const auto present = std::ranges::find_if(members, &Member::online);
    const Member& member = present == members.end() ? *members.back() : **present;
    blocks.push_back({member.id, member.path, stripe->slot->home(block) * kBlockSize,
                      !layout.code->systematic() || element >= layout.code->data_elements(),
                      address_of(*stripe, block),
                      !stripe->table || stripe->table->checksums[block] != Table::kZero});
  }
  co_return blocks;
}

Task<Result<MemberPlace>> Locator::locate_place(MemberId id, uint64_t offset) const {
  const MemberRef member = parts_.roster.find(id);
  if (!member) co_return fail(Errc::not_found, "there is no member {}", id);
  if (offset >= member->size) {
    co_return fail(Errc::invalid, "offset {} is past the member's end at {}", offset, member->size);
  }
  const uint64_t block = offset / kBlockSize;
  const auto found = slot_at(member->seat, block);
  MemberPlace place{metadata_role(parts_.context.label, *member, block), {}};
  if (!found) co_return place;
  const Slot& slot = found->first;
  const StripeMap::Filter tenant = [&](uint64_t, const MapEntry& entry) {
    return entry.slot == slot.id();
  };
  for (uint64_t cursor = 0; cursor != kAllStripes;) {
    const auto stripes = co_await parts_.map.next_written(cursor, kAllStripes, 1, &tenant);
    if (!stripes) co_return stripes.error();
    co_await yield(parts_.context.runtime);
    if (stripes->empty()) continue;
    const StripeLayout& layout = slot.layout();
    const auto into = static_cast<uint32_t>(block - slot.strip_start(found->second));
    place.role = "table";
    if (into < layout.table_blocks) break;
    const Stripe stripe{stripes->front(), {}, slot};
    const bool data = layout.code->systematic() && found->second < layout.shape.data;
    place.volume_offset =
        address_of(stripe, found->second * layout.height + into - layout.table_blocks);
    if (place.volume_offset) *place.volume_offset += offset % kBlockSize;
    place.role = place.volume_offset ? "data" : data ? "unused" : "parity";
    break;
  }
  co_return place;
}

}  // namespace nmraid
