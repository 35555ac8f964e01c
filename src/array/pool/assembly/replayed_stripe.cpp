#include "array/pool/assembly/replayed_stripe.h"

#include <array>

#include "format/wire.h"

namespace nmraid {

void ReplayedStripe::apply(uint64_t commit, StripeChange change) {
  if (!change.patch() || change.slot != entry_.slot) *this = {};
  number_ = change.stripe;
  entry_ = change.slot == kNoSlot ? MapEntry{} : MapEntry{change.slot, commit, change.table_hash};
  patched_ = change.patch();

  // A block that an earlier patch logged may not be home either, unless this patch replaces it.
  if (!change.table.checksums.empty()) {
    const std::vector<uint32_t>& now = change.table.checksums;
    std::erase_if(logged_, [&](const auto& logged) {
      const uint32_t block = logged.first;
      const auto changed = changed_.find(block);
      if (block >= now.size()) return true;
      if (changed != changed_.end()) return changed->second != now[block];
      return block >= table_.checksums.size() || table_.checksums[block] != now[block];
    });
    table_ = std::move(change.table);
    changed_.clear();
  }
  for (const auto [block, checksum] : change.changed) {
    changed_[block] = checksum;
    logged_.erase(block);
  }
  for (const auto [block, position] : change.in_redo_log) logged_[block] = position;
}

std::optional<Table> ReplayedStripe::with_changes(Table base) const {
  for (const auto& [block, checksum] : changed_) {
    if (block >= base.checksums.size()) return {};
    base.checksums[block] = checksum;
  }
  if (base.hash(number_) != entry_.table_hash) return {};
  return base;
}

// A change sets a checksum, so the table of any commit since the checkpoint will do as the base.
// The hash shows whether a copy is one.
Task<> ReplayedStripe::read_base(Store& store, Stripe& stripe) const {
  const StripeLayout& layout = stripe.layout();
  std::vector<StripImage> images;
  for (uint32_t strip = 0; strip < layout.width(); ++strip) {
    for (const MemberRef& member : store.roster.members_of(stripe.slot->seat(strip))) {
      images.push_back({member, strip, 0, 1});
    }
  }
  co_await read_images(store.context.runtime, *stripe.slot, images, Patience::wait);
  std::array<unsigned, 2> good{};
  for (const StripImage& image : images) {
    Table base;
    if (!open_page(image.blocks) || !from_wire(page_payload(image.blocks), base)) continue;
    std::optional<Table> table = with_changes(std::move(base));
    if (!table) continue;
    ++good.at(layout.half_of(image.strip));
    stripe.table = std::make_shared<const Table>(std::move(*table));
  }
  // A checkpoint may have been cut short, and the better half must outlast the next one's first
  // round.
  stripe.first_half = good[1] < good[0] ? 1 : 0;
}

Task<Status> ReplayedStripe::install_table(Store& store) {
  if (!patched_) co_return Status();
  const auto stripe =
      std::make_shared<Stripe>(Stripe{number_, entry_, store.space.find(entry_.slot)});
  const Error misfit =
      fail(Errc::corrupt, "the log patches stripe {} in a slot that does not exist", number_);
  if (!stripe->slot) co_return misfit;
  if (table_.checksums.empty()) {
    co_await read_base(store, *stripe);
  } else if (std::optional<Table> table = with_changes(std::move(table_))) {
    stripe->table = std::make_shared<const Table>(std::move(*table));
  }
  if (!stripe->table) co_return Status();
  if (!stripe->table->fits(stripe->layout())) co_return misfit;
  for (const auto& [block, position] : logged_) {
    if (block >= stripe->table->checksums.size()) co_return misfit;
    stripe->in_redo_log.push_back({block, position});
  }
  store.versions.install(stripe, StripeVersions::TableIn::log);
  co_return Status();
}

}  // namespace nmraid
