#include "array/index/pack_compaction.h"

#include <algorithm>

#include "array/index/index_draft.h"

// No pack comes free before its last block has moved. So a round takes only as many packs as there
// is room for, and the next round has the room that this one has freed.

namespace nmraid {

namespace {

// What a compaction may take on top of any overdraft.
constexpr uint64_t kSlotsToCompact = 2;

constexpr uint64_t kRecordsOfACompactionStep = 16384;

class Compaction {
 public:
  Compaction(VolumeSet& set, StateRef volume)
      : set_(set),
        volume_(std::move(volume)),
        most_blocks_(std::max<uint64_t>(set.batch_blocks(), 1)) {}

  Task<> choose_packs() {
    const auto shared = co_await volume_->lock.acquire();
    std::set<uint64_t> unreadable;
    IndexReader index(set_, *volume_, unreadable);
    co_await index.open();
    const uint64_t span = set_.stripe_blocks();
    const uint64_t room = span * std::max(kSlotsToCompact, set_.ledger().available(*volume_) / 2);
    std::multimap<uint64_t, uint64_t> by_count;
    uint64_t blocks = 0;
    for (IndexKey key = IndexKey::pack(0);;) {
      const IndexReader::Found found =
          co_await index.seek(key, IndexKey::end_of(IndexKey::Kind::pack));
      if (!found.record()) break;
      key = found.key.next();
      if (found.value >= span || found.key.first() == index.head().next_kept / span) continue;
      by_count.emplace(found.value, found.key.first());
      blocks += found.value;
      while (blocks > room) blocks -= by_count.extract(std::prev(by_count.end())).key();
    }
    for (const auto& [count, pack] : by_count) packs_.insert(pack);
  }

  bool finished() const { return packs_.empty(); }

  Task<Result<Attempt>> step() {
    const auto lock = co_await volume_->lock.acquire(VolumeState::kWholeLock);
    for (;; most_blocks_ /= 2) {
      std::set<uint64_t> unreadable;
      IndexDraft draft(set_, *volume_, unreadable);
      co_await draft.open();
      std::optional<IndexKey> cursor = cursor_;
      const std::vector<IndexEntry> records = co_await next_records(draft, cursor);
      const Need need{0, records.size(), records.size()};
      co_await set_.grow_keep(volume_, need);
      if (set_.ledger().keep_needed(*volume_, need) > stripes_in(volume_->record.keep))
        co_return fail(Errc::no_space, "the array's map has no place left to move kept blocks to");
      const Ledger::Claim claim(set_.ledger(), *volume_, need);
      co_await draft.move_kept(records);
      const Attempt attempt = co_await draft.commit(nullptr);
      if (attempt.outcome.committed && cursor) cursor_ = *cursor;
      if (attempt.outcome.committed && !cursor) packs_.clear();
      if (!attempt.outcome.too_large || most_blocks_ == 1) co_return attempt;
    }
  }

 private:
  // Those that name the chosen packs. At the end of the index, `cursor` is left empty.
  Task<std::vector<IndexEntry>> next_records(IndexReader& index,
                                             std::optional<IndexKey>& cursor) const {
    std::vector<IndexEntry> records;
    for (uint64_t seen = 0;
         cursor && seen < kRecordsOfACompactionStep && records.size() < most_blocks_; ++seen) {
      const IndexReader::Found found =
          co_await index.seek(*cursor, IndexKey::end_of(IndexKey::Kind::kept));
      cursor.reset();
      if (!found.record()) break;
      cursor = found.key.next();
      if (packs_.contains(found.value / set_.stripe_blocks()))
        records.push_back({found.key, found.value});
    }
    co_return records;
  }

  VolumeSet& set_;
  StateRef volume_;
  uint64_t most_blocks_;
  // By stripe of the keep.
  std::set<uint64_t> packs_;
  IndexKey cursor_ = IndexKey::kept(0, 0);
};

}  // namespace

Task<Status> compact_packs(SetRef set, StateRef volume) {
  Compaction compaction(*set, std::move(volume));
  co_await compaction.choose_packs();
  const std::function<Task<Result<Attempt>>()> attempt = [&] { return compaction.step(); };
  Status status;
  while (status && !compaction.finished()) {
    if (set->stopping()) co_return fail(Errc::stopping, "the array is stopping");
    status = co_await set->commit(attempt);
    co_await yield(set->runtime());
  }
  co_return status;
}

}  // namespace nmraid
