#include "array/index/ledger.h"

#include <algorithm>

namespace nmraid {

namespace {

constexpr uint64_t kDepthOfAnUnreadIndex = 5;
// Either is at most half of what the seats keep beyond the capacity and the mover's room.
constexpr uint64_t kLeastOverdraft = 8;
constexpr uint64_t kSlotsPerOverdrawn = 1024;

}  // namespace

Ledger::Claim::Claim(Ledger& ledger, VolumeState& volume, Need need)
    : ledger_(ledger), volume_(volume), need_(need) {
  volume.account.claimed = volume.account.claimed + need;
  ledger.update(volume);
}

Ledger::Claim::~Claim() {
  volume_.account.claimed = volume_.account.claimed - need_;
  ledger_.update(volume_);
}

uint64_t Ledger::reserved_for(const VolumeRecord& volume) const {
  return volume.thin || volume.name.empty() ? 0
                                            : divide_up(volume.size, stripe_blocks_ * kBlockSize);
}

// Any page may be full, and split at its first new record. The halves then take many more.
uint64_t Ledger::hidden_slots(const VolumeState& volume, Need need) const {
  if (need.records == 0) return 0;
  const auto rest_of_stripe = [&](uint64_t next) { return round_up(next, stripe_blocks_) - next; };
  const std::optional<IndexHead>& head = volume.head;
  const uint64_t depth = head ? head->root_level + 1 : kDepthOfAnUnreadIndex;
  const uint64_t present = head ? head->tree_pages : volume.account.keep * stripe_blocks_;
  const uint64_t pages =
      std::min(need.records * depth, present) + need.records / (IndexPage::kMaxEntries / 4) + 2;
  if (volume.account.keep == 0 || !head)
    return divide_up(pages + 1, stripe_blocks_) + divide_up(need.kept_blocks, stripe_blocks_);
  return divide_up(beyond(pages, head->free_pages + rest_of_stripe(head->next_page)),
                   stripe_blocks_) +
         divide_up(beyond(need.kept_blocks, rest_of_stripe(head->next_kept)), stripe_blocks_);
}

uint64_t Ledger::unwritten(const VolumeState& volume) const {
  return beyond(reserved_for(volume.record), volume.account.homes + volume.account.claimed.homes);
}

void Ledger::update(VolumeState& volume) {
  Account& account = volume.account;
  const uint64_t estimated = hidden_slots(volume, account.claimed);
  const uint64_t hidden = account.keep + account.trash + estimated;
  const uint64_t taken = account.homes + account.claimed.homes + hidden;
  const Account::Share now{taken, taken + unwritten(volume), std::min(hidden, unwritten(volume)),
                           estimated};
  const Account::Share before = std::exchange(account.share, now);
  total_.taken += now.taken - before.taken;
  total_.wanted += now.wanted - before.wanted;
  total_.lendable += now.lendable - before.lendable;
  total_.estimated += now.estimated - before.estimated;
  tell_pool();
}

void Ledger::set_overhead(uint64_t slots) {
  const uint64_t before = std::exchange(overhead_, slots);
  total_.taken += slots - before;
  total_.wanted += slots - before;
  tell_pool();
}

// An overdraft passes, and must not keep the admin from changing members or the shape.
void Ledger::tell_pool() {
  if (session_.has_catalog()) session_.need_slots(total_.wanted - excess());
}

// A rollback's fill may keep every block of the stripe, before the write keeps its own.
Need Ledger::need_of(const VolumeState& volume, uint64_t stripe, uint64_t blocks, bool data) const {
  const std::vector<BaseRecord>& bases = volume.record.bases;
  if (!claims_room(volume) || (!volume.indexed() && session_.written().has(stripe)) ||
      blocks + pending_.count_of(stripe) == 0) {
    return {};
  }
  Need need;
  if (!session_.written().has(stripe) && (data || !bases.empty() || pending_.holds_data(stripe)))
    need.homes = 1;
  const Era keeps_from = std::min(first_after(volume.snapshots, 0), volume.coming_snapshot);
  if (keeps_from != kPresent) need.kept_blocks = blocks + pending_.count_of(stripe, {keeps_from});
  for (const BaseRecord& base : bases) {
    if (volume.is_rollback(base) && blocks + pending_.count_of(stripe, {base.era}) > 0)
      need.kept_blocks += stripe_blocks_;
  }
  need.records =
      2 * need.kept_blocks + divide_up(need.kept_blocks, stripe_blocks_) + (bases.empty() ? 0 : 1);
  return need;
}

void Ledger::renew_claim(VolumeState& volume, uint64_t stripe) {
  Account& account = volume.account;
  if (!claims_room(volume) && account.claims.empty()) return;
  const Need now = need_of(volume, stripe, 0, false);
  const auto claim = account.claims.try_emplace(stripe).first;
  const Need before = std::exchange(claim->second, now);
  if (now == Need()) account.claims.erase(claim);
  if (now == before) return;
  claims_ += (now == Need() ? 0 : 1) - (before == Need() ? 0 : 1);
  account.claimed = account.claimed - before + now;
  estimated_records_ += now.records - before.records;
  update(volume);
}

void Ledger::recount(VolumeState& volume) {
  Account& account = volume.account;
  std::vector<uint64_t> stripes;
  stripes.reserve(account.claims.size());
  for (const auto& [stripe, need] : account.claims) stripes.push_back(stripe);
  for (const StripeRun run : volume.record.homes) {
    for (uint64_t stripe = pending_.next_stripe(run.first); stripe < run.end();
         stripe = pending_.next_stripe(stripe + 1)) {
      stripes.push_back(stripe);
    }
  }
  for (const uint64_t stripe : stripes) renew_claim(volume, stripe);
  update(volume);
}

Need Ledger::worst_need(const VolumeState& volume, uint64_t stripe, uint64_t blocks,
                        bool zeros) const {
  const Need after = need_of(volume, stripe, blocks, !zeros);
  const auto claim = volume.account.claims.find(stripe);
  const Need before = claim == volume.account.claims.end() ? Need() : claim->second;
  return {beyond(after.homes, before.homes), beyond(after.kept_blocks, before.kept_blocks),
          beyond(after.records, before.records)};
}

uint64_t Ledger::keep_needed(const VolumeState& volume, Need more) const {
  return volume.account.keep + hidden_slots(volume, volume.account.claimed + more);
}

bool Ledger::has_room_for(const VolumeState& volume, Need more) const {
  const uint64_t keep = keep_needed(volume, more);
  const uint64_t more_hidden = keep - keep_needed(volume, {});
  // Claims that were taken without a check may have left less than nothing.
  const bool sound =
      more.records == 0 || (keep <= stripes_in(volume.record.keep) && overdraft() == 0);
  const uint64_t slots = more.homes + more_hidden;
  return sound && slots <= available(volume) &&
         (slots == 0 || slots <= beyond(untaken(), borrowed()));
}

// The records of fills take far less than the reserve.
bool Ledger::may_overdraw(const VolumeState& volume, Need more) const {
  const uint64_t slots = more.homes + divide_up(more.kept_blocks, stripe_blocks_);
  const uint64_t limit = std::max(kLeastOverdraft, session_.capacity() / kSlotsPerOverdrawn);
  return keep_needed(volume, more) <= stripes_in(volume.record.keep) &&
         (slots == 0 || (overdraft() + slots <= limit && borrowed() == 0));
}

uint64_t Ledger::untaken() const {
  return beyond(session_.capacity(), total_.taken);
}

uint64_t Ledger::borrowed() const {
  const Backlog& backlog = session_.backlog();
  if (!backlog.open()) return 0;
  const StripeRun ring = backlog.area().stripes;
  return session_.written().count(ring.first, ring.end()) + backlog.slots_under_way;
}

uint64_t Ledger::excess() const {
  return beyond(total_.wanted, session_.capacity());
}

uint64_t Ledger::overdraft() const {
  return beyond(excess(), total_.lendable);
}

uint64_t Ledger::free() const {
  return beyond(session_.capacity(), total_.wanted);
}

uint64_t Ledger::free_without_estimates() const {
  return beyond(session_.capacity() + total_.estimated, total_.wanted);
}

uint64_t Ledger::available(const VolumeState& volume) const {
  return available_without(volume, 0);
}

uint64_t Ledger::available_when_settled(const VolumeState& volume) const {
  return available_without(volume, total_.estimated);
}

// Of a loan, as much counts as this volume's own as can be.
uint64_t Ledger::available_without(const VolumeState& volume, uint64_t slots) const {
  const uint64_t capacity = session_.capacity() + slots;
  const uint64_t loan = std::min(beyond(total_.wanted, capacity), volume.account.share.lendable);
  return std::min(beyond(capacity, total_.wanted) + unwritten(volume) - loan,
                  beyond(capacity, total_.taken));
}

}  // namespace nmraid
