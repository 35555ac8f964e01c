#include "array/cache/parcel.h"

#include <algorithm>
#include <map>

#include "array/cache/spilled_read.h"

namespace nmraid {

Parcel::~Parcel() {
  for (const CacheMemory::Cell cell : cells_) cache_.take_back(cell);
}

bool Parcel::needs_recall(bool keeps_old_blocks) const {
  return recalled_.empty() && spilled() && (keeps_old_blocks || !cache_.begins_whole(stripe_));
}

// A free cell of the cache takes the bytes if there is one, so that a sweep needs no more memory.
void Parcel::keep(Recalled& recalled, Buffer bytes) {
  recalled.bytes = std::move(bytes);
  if (recalled.bytes.empty()) return;
  const std::optional<CacheMemory::Cell> cell = cache_.lend(recalled.bytes.data());
  if (!cell) return;
  cells_.push_back(*cell);
  recalled.bytes = cache_.memory().bytes(*cell);
}

Task<> Parcel::recall(Runtime& runtime, std::span<Parcel* const> parcels) {
  if (parcels.empty()) co_return;
  Session& session = parcels.front()->session_;
  const uint64_t member_changes = session.member_changes();
  std::vector<Backlog::Entry> entries;
  std::vector<std::pair<Parcel*, Recalled*>> targets;
  for (Parcel* parcel : parcels) {
    for (const Backlog::Entry& entry : session.backlog().entries_of(parcel->stripe_)) {
      const bool zeroed = entry.kind == Backlog::Entry::Kind::zeroed;
      parcel->recalled_.push_back({entry, zeroed ? Buffer::shared_zeros(kBlockSize) : Buffer()});
    }
    std::ranges::stable_sort(parcel->recalled_, {},
                             [](const Recalled& it) { return it.entry.era; });
    for (Recalled& recalled : parcel->recalled_) {
      entries.push_back(recalled.entry);
      targets.emplace_back(parcel, &recalled);
    }
  }
  const SpilledBytes deliver = [&targets](size_t index, Buffer bytes) {
    targets[index].first->keep(*targets[index].second, std::move(bytes));
  };
  co_await read_entries(runtime, session, entries, deliver);
  for (Parcel* parcel : parcels) co_await parcel->judge_losses(member_changes);
}

Task<> Parcel::judge_losses(uint64_t member_changes) {
  std::set<uint64_t> unreadable;
  for (const auto& [entry, bytes] : recalled_) {
    if (entry.kind == Backlog::Entry::Kind::stored && bytes.empty())
      unreadable.insert(session_.backlog().area().stripe_at(entry.position));
  }
  for (const uint64_t stripe : unreadable) {
    if (!obstacle_)
      obstacle_ = co_await wait_for_lost_blocks(session_, stripe_, stripe, member_changes);
  }
}

std::span<const Parcel::Recalled> Parcel::left() const {
  return std::span(recalled_).subspan(spilled() ? at_home_ : recalled_.size());
}

uint64_t Parcel::count() const {
  return left().size() + cache_.count_of(stripe_);
}

Era Parcel::oldest_era() const {
  return left().empty() ? cache_.oldest_era(stripe_) : left().front().entry.era;
}

Parcel::Step Parcel::freeze(Era before) {
  require(!needs_recall(false) && !obstacle(), "no write overtakes those of the backlog");
  took_spilled_ = spilled();
  const std::span<const Recalled> waiting = left();
  if (waiting.empty()) return {cache_.freeze(stripe_, before), {}};

  const uint64_t span = session_.backlog().area().stripe_blocks;
  std::map<uint32_t, Buffer> writes;
  Step step;
  for (in_step_ = 0; in_step_ < waiting.size() && waiting[in_step_].entry.era < before;
       ++in_step_) {
    const auto& [entry, bytes] = waiting[in_step_];
    const auto block = static_cast<uint32_t>(entry.block % span);
    writes[block] = bytes;
    step.lost.erase(block);
    if (entry.kind == Backlog::Entry::Kind::stored && bytes.empty()) step.lost.insert(block);
  }
  // The intent log can bring back a write of an earlier era, which a fill may have to drop.
  if (in_step_ == waiting.size() && cache_.oldest_era(stripe_) >= waiting.back().entry.era) {
    for (BlockWrite& write : cache_.freeze(stripe_, before)) {
      writes[write.block] = std::move(write.bytes);
      step.lost.erase(write.block);
    }
  }
  for (auto& [block, bytes] : writes) {
    if (!step.lost.contains(block)) step.writes.push_back({block, std::move(bytes)});
  }
  return step;
}

void Parcel::thaw() {
  in_step_ = 0;
  cache_.thaw(stripe_);
}

void Parcel::note_durable() {
  if (!owes_revocation() && cache_.frozen(stripe_)) on_durable_();
}

bool Parcel::advance() {
  at_home_ += std::exchange(in_step_, 0);
  return !left().empty();
}

Task<std::optional<Obstacle>> wait_for_lost_blocks(Session& session, uint64_t stripe,
                                                   uint64_t unreadable, uint64_t member_changes) {
  std::vector<MemberId> members = co_await session.awaited_for(unreadable);
  if (session.stopped() || session.member_changes() != member_changes)
    co_return Obstacle::departure;
  if (members.empty()) co_return std::nullopt;
  session.pressure().hold(stripe, std::move(members));
  co_return Obstacle::member;
}

}  // namespace nmraid
