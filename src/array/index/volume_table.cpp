#include "array/index/volume_table.h"

#include <algorithm>

#include "array/index/indexed_writes.h"

// Invariant: the cache's next ticket is of an era that is no earlier than any mark or base.

namespace nmraid {

Task<Status> VolumeTable::study(Session& session) {
  Result<CatalogPages> catalog = co_await CatalogPages::read(pool_.runtime(), session);
  if (!catalog) co_return catalog.error();
  studied_ = std::move(*catalog);
  co_return Status();
}

void VolumeTable::meet() {
  require(studied_.has_value(), "a session is studied before it is met");
  cache_->blocks().reach(studied_->pages().front().last_era);
  // The era of a mark that failed is in no catalog, and may have writes.
  cache_->blocks().reach(pool_.session()->backlog().last_era());
  // A mark that was on its way is now in the catalog, or never will be.
  cache_->hold_from(kPresent);
  VolumeSet::Parts parts{pool_.runtime(),
                         pool_.session(),
                         cache_->blocks(),
                         pool_.memory().index,
                         [this] { return pool_.stopping(); },
                         [this] { pool_.announce(); }};
  set_ = std::make_shared<VolumeSet>(std::move(parts), std::move(*studied_));
  studied_.reset();
}

Task<> VolumeTable::read_stripe(ViewId id, uint64_t stripe, uint32_t first, Buffers& contents) {
  for (unsigned attempt = 0; attempt < kHaltsToOutlast; ++attempt) {
    const SetRef set = set_;
    const View view{set->find(id.volume), id.at};
    // A destroy that a halt cut short may have gone through.
    if (!view.volume || !view.volume->shows(id.at)) co_return;
    const StripeRun home = run_from(view.volume->record.homes, stripe);
    if (id.at == kPresent && view.volume->record.bases.empty() && home.count > 0)
      co_return co_await cache_->read_stripe(home.first * set->stripe_blocks() + first, contents);

    std::vector<uint32_t> blocks;
    for (uint32_t i = 0; i < contents.size(); ++i) {
      if (contents[i].empty()) blocks.push_back(first + i);
    }
    if (blocks.empty()) co_return;
    const SessionRef session = pool_.session();
    std::set<uint64_t> unreadable;
    ViewReader reader(*set, unreadable);
    Buffers found = co_await reader.read(view, stripe, blocks);
    // The last session's index knows nothing of what has left the cache since.
    if (set != set_) continue;
    const bool complete = std::ranges::none_of(found, &Buffer::empty);
    for (size_t i = 0; i < blocks.size(); ++i) contents[blocks[i] - first] = std::move(found[i]);
    if (complete || !session->halted()) co_return;
    const bool replaced = co_await pool_.outlast(session);
    if (!replaced) co_return;
  }
}

Task<uint64_t> VolumeTable::next_data(ViewId id, uint64_t stripe, uint64_t end) {
  for (;;) {
    const SetRef set = set_;
    const View view{set->find(id.volume), id.at};
    if (!view.volume || !view.volume->shows(id.at)) co_return stripe;
    std::set<uint64_t> unreadable;
    ViewReader reader(*set, unreadable);
    const uint64_t next = co_await reader.next_data(view, stripe, end);
    if (set == set_) co_return next;
  }
}

// Whatever a drain has done, the next look at the room decides. The first may take minutes, so it
// lets writers go on. It also takes trims home, which may free the room.
Task<Status> VolumeTable::reserve(SetRef set, std::function<Task<Status>()> edit) {
  Status status = co_await edit();
  const auto refused_beside_estimates = [&] {
    return !status && status.error().code == Errc::no_space && set->ledger().has_estimates();
  };
  if (!refused_beside_estimates()) co_return status;
  static_cast<void>(co_await cache_->drain());
  status = co_await edit();
  if (!refused_beside_estimates() || !set->only_estimates_stand_in_the_way()) co_return status;

  const auto turn = co_await tight_turn();
  settling_ = true;
  static_cast<void>(co_await cache_->drain());
  status = co_await edit();
  settling_ = false;
  co_return status;
}

Task<> VolumeTable::begin_marking(std::set<uint32_t> volumes) {
  marking_ = std::move(volumes);
  while (direct_trims_ > 0) co_await quiet_.wait();
}

void VolumeTable::end_marking() {
  marking_.clear();
  cache_->hold_from(kPresent);
}

bool VolumeTable::indexed(uint64_t stripe) const {
  const VolumeState* volume = set_->owners().find(stripe).volume;
  return volume != nullptr && volume->indexed();
}

Task<std::optional<WriteOutcome>> VolumeTable::send_home(Parcel& parcel) {
  const IndexedWrites writes(set_,
                             set_->find(set_->owners().find(parcel.stripe()).volume->record.id));
  co_return co_await writes.send_home(parcel);
}

Homing::Leeway VolumeTable::leeway() const {
  constexpr uint64_t kBytesOfAClaim = 80;
  const Ledger& ledger = set_->ledger();
  return {set_->owners().overflows() ? 0 : ledger.untaken(), ledger.claims() * kBytesOfAClaim};
}

void VolumeTable::note_departure(uint64_t stripe) {
  if (VolumeState* volume = set_->owners().find(stripe).volume)
    set_->ledger().renew_claim(*volume, stripe);
}

}  // namespace nmraid
