#include <algorithm>
#include <numeric>

#include "array/index/indexed_writes.h"
#include "array/volume/array_volume.h"

// How a write gets its room. It claims the most that it can take, without I/O, at the moment when
// it enters the cache. If that does not fit, it waits until the backlog has given its slots back
// and the other claims have settled, looks up what it really needs, and goes home at once.
//
// Invariant: an acknowledged write has its room.

namespace nmraid {

namespace {

constexpr Duration kPauseForAWalk = std::chrono::milliseconds(50);
constexpr Duration kPatienceWithAWalk = std::chrono::seconds(30);

}  // namespace

class ArrayVolume::Intake final : public Cache::Writer {
 public:
  Intake(ArrayVolume& volume, uint64_t stripe, uint64_t home)
      : volume_(volume),
        state_(volume.state()),
        set_(volume.set_),
        held_(volume.state_),
        shift_(stripe - home) {}

  // What was looked up in this era holds in place of the worst case.
  void know(Need need, Era era) { known_ = {need, era}; }
  bool outdated() const {
    return set_ != volume_.table_.set() ||
           (known_ && known_->second != era_of(set_->cache().last_ticket()));
  }

  bool admits(uint64_t home, uint64_t blocks, bool zeros) override {
    if (outdated()) return false;
    const Ledger& ledger = set_->ledger();
    if (!ledger.claims_room(state_)) return true;
    if (!state_.record.bases.empty() && state_.head && state_.head->lost_pages) return false;
    const Need worst = ledger.worst_need(state_, home, blocks, zeros);
    if (worst.records > 0 && volume_.table_.settling()) return false;
    // The worst case can be the smaller one, if another write has claimed the home meanwhile.
    return ledger.has_room_for(state_, worst) ||
           (known_ && ledger.has_room_for(state_, known_->first));
  }
  void took(uint64_t home) override {
    volume_.prefetcher_.forget(volume_.view(), home + shift_);
    set_->ledger().renew_claim(state_, home);
  }

 private:
  ArrayVolume& volume_;
  VolumeState& state_;
  SetRef set_;
  StateRef held_;
  uint64_t shift_;
  std::optional<std::pair<Need, Era>> known_;
};

Task<Status> ArrayVolume::put_blocks(uint64_t first_block, uint64_t count, const uint8_t* bytes) {
  while (count > 0) {
    // After a halt, a shrink that seemed to fail may count.
    if (Status status = check({first_block * kBlockSize, count * kBlockSize}, Errc::no_space);
        !status)
      co_return status;
    const uint64_t stripe = first_block / stripe_blocks_;
    const uint64_t into = first_block % stripe_blocks_;
    const StripeRun run = run_from(state().record.homes, stripe);
    Intake intake(*this, stripe, run.first);
    Result<uint64_t> done =
        co_await cache_.put(run.first * stripe_blocks_ + into,
                            std::min(count, run.count * stripe_blocks_ - into), bytes, intake);
    if (done && *done == 0 && !intake.outdated())
      done = co_await put_tightly(first_block, std::min(count, stripe_blocks_ - into), bytes);
    if (!done) co_return done.error();
    first_block += *done;
    count -= *done;
    if (bytes != nullptr) bytes += *done * kBlockSize;
  }
  co_return Status();
}

Task<Result<Need>> ArrayVolume::true_need(SetRef set, uint64_t first_block, uint64_t count,
                                          bool zeros) {
  const StateRef volume = state_;
  const auto shared = co_await volume->lock.acquire();
  std::set<uint64_t> unreadable;
  IndexReader index(*set, *volume, unreadable);
  co_await index.open();
  if (index.head().lost_pages && !volume->record.bases.empty()) {
    co_return fail(
        Errc::io,
        "{} takes no writes, because the record of what it has changed since its clone or "
        "rollback is lost; copy what can be read to a new volume",
        set->title(volume->record.name));
  }
  const uint64_t stripe = first_block / stripe_blocks_;
  const HomeStep step{stripe, run_from(volume->record.homes, stripe).first};
  std::vector<uint32_t> blocks(count);
  std::iota(blocks.begin(), blocks.end(), first_block % stripe_blocks_);
  const StepPlanner planner(*set, *volume, index, unreadable);
  const Need need = co_await planner.true_need(step, blocks, zeros);
  co_return need;
}

// A reserved volume with no snapshots takes back what it has lent. Returns whether to try again.
Task<Result<bool>> ArrayVolume::take_back_loan(SetRef set, StateRef volume) {
  const auto frees = [&](uint32_t id) {
    return id == volume->record.id || !set->find(id)->needs_index() ||
           !set->find(id)->record.trash.empty();
  };
  // A clone that is destroyed counts as one until its walk has begun.
  const auto is_going = [&](uint32_t id) {
    return set->find(id)->destroyed() && !set->find(id)->needs_index();
  };
  const auto awaits_a_walk = [&] {
    if (volume->may_lack_room())
      return !volume->record.thin && std::ranges::any_of(set->unfinished(), is_going);
    return set->ledger().overdraft() > 0 || std::ranges::any_of(set->unfinished(), frees);
  };
  const auto progress = [&] { return std::pair(set->changes(), volume->version); };
  const auto before = progress();
  Duration end = pool_.runtime().now() + kPatienceWithAWalk;
  // Walks come first, since bookmarks would lose what they have tracked.
  while (awaits_a_walk() && pool_.runtime().now() < end) {
    co_await pool_.pause(kPauseForAWalk);
    if (set->session().waits_for_member()) end += kPauseForAWalk;
    const Status writable = co_await pool_.wait_until_writable();
    if (!writable) co_return writable.error();
    if (progress() != before || set->session().stopped()) co_return true;
  }
  if (volume->may_lack_room()) co_return false;
  const IndexedWrites writes(set, volume);
  co_return co_await writes.give_up_index();
}

// Within one stripe. Returns how many blocks it has put in, and 0 when the usual way is worth
// another try.
Task<Result<uint64_t>> ArrayVolume::put_tightly(uint64_t first_block, uint64_t count,
                                                const uint8_t* bytes) {
  const uint64_t stripe = first_block / stripe_blocks_;
  const uint64_t home = run_from(state().record.homes, stripe).first;
  const SetRef set = set_;
  const StateRef volume = state_;
  const bool zeros = bytes == nullptr;
  Intake intake(*this, stripe, home);
  const auto worth_a_try = [&] { return intake.outdated() || intake.admits(home, count, zeros); };
  co_await set->grow_keep(volume, set->ledger().worst_need(*volume, home, count, zeros));
  if (worth_a_try()) co_return uint64_t{0};

  const auto turn = co_await table_.tight_turn();
  const Spiller::Pause pause(cache_.spiller());
  // The room may only be lent.
  if (!worth_a_try()) {
    const Status returned = co_await cache_.close_backlog();
    if (!returned && returned.error().code == Errc::refused)
      co_return Error{Errc::io, returned.error().message};
    if (!returned) co_return returned.error();
  }
  const Era era = era_of(cache_.blocks().last_ticket());
  Status drained;
  if (!worth_a_try() && set->ledger().has_estimates()) drained = co_await cache_.drain();
  if (!drained && drained.error().code != Errc::refused) co_return drained.error();
  if (worth_a_try()) co_return uint64_t{0};

  const Result<Need> need = co_await true_need(set, first_block, count, zeros);
  if (!need) co_return need.error();
  co_await set->grow_keep(volume, *need);
  // Writes that the stripe still has in the cache may change what this one needs.
  if (cache_.blocks().count_of(home) == 0) intake.know(*need, era);
  if (cache_.blocks().count_of(home) > 0 && drained && volume->indexed()) {
    drained = co_await cache_.drain(home, home + 1);
    if (drained) co_return uint64_t{0};
  }
  const Result<uint64_t> done = co_await cache_.put(
      home * stripe_blocks_ + first_block % stripe_blocks_, count, bytes, intake);
  if (done && *done == 0 && !intake.outdated() && set->session().stopped())
    co_return set->session().problem();
  if (done && *done == 0 && !intake.outdated()) {
    const Result<bool> again = co_await take_back_loan(set, volume);
    if (!again) co_return again.error();
    // A walk may have freed the room during that wait.
    if (*again || worth_a_try()) co_return uint64_t{0};
    co_return fail(Errc::no_space,
                   "the array has no room for this write to {}; destroy a volume or snapshots, or "
                   "add a member",
                   set->title(volume->record.name));
  }
  // Its claim is now for the worst case, which is more than there is.
  if (done && *done > 0) static_cast<void>(co_await cache_.drain(home, home + 1));
  co_return done;
}

}  // namespace nmraid
