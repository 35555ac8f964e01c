#include "array/index/mark_sweep.h"

#include <algorithm>

namespace nmraid {

namespace {

constexpr uint64_t kMostOfASweepStep = 1024;

IndexKey changes_before(Era era) {
  return IndexKey::changed(std::min(era, kLastEra + 1), 0);
}

}  // namespace

// Of a block's records up to the next snapshot, only the first can be an earlier snapshot's.
Task<> MarkSweep::add_records(IndexReader& index, uint64_t block,
                              std::vector<Record>& records) const {
  if (filled_with_ != 0) {
    const IndexKey key = IndexKey::filled(block / set_->stripe_blocks());
    const IndexReader::Found filled = co_await index.find(key);
    if (filled.value < filled_with_) co_return;
  }
  const Era before = last_through(volume_->snapshots, mark_ - 1);
  const Era after = std::min(first_after(volume_->snapshots, mark_), kLastEra + 1);
  bool needed = before != 0 && filled_with_ == 0;
  for (IndexKey key = IndexKey::kept(block, before);;) {
    const IndexReader::Found found = co_await index.seek(key, IndexKey::kept(block, after));
    if (!found.record()) co_return;
    if (found.key.second() >= mark_) records.push_back({found.key, found.value, needed});
    needed = false;
    key = found.key.next();
  }
}

Task<std::vector<MarkSweep::Record>> MarkSweep::next_records(IndexReader& index,
                                                             Cursor& cursor) const {
  std::vector<Record> records;
  const IndexKey end = changes_before(first_after(volume_->snapshots, mark_));
  for (uint64_t blocks = 0; blocks < limit_;) {
    const IndexReader::Found found = co_await index.seek(cursor.key, end);
    cursor.finished = !found.record() && !found.unknown();
    if (cursor.finished) break;
    if (found.key != cursor.key) cursor = {found.key};
    if (found.unknown()) continue;
    for (; cursor.bit < IndexKey::kChunkBlocks && blocks < limit_; ++cursor.bit) {
      if ((found.value >> cursor.bit & 1) == 0) continue;
      co_await add_records(index, found.key.second() * IndexKey::kChunkBlocks + cursor.bit,
                           records);
      ++blocks;
    }
    if (cursor.bit == IndexKey::kChunkBlocks) cursor = {found.key.next()};
  }
  // Several marks may have a bit for one block.
  std::ranges::sort(records, {}, &Record::key);
  const auto twice = std::ranges::unique(records, {}, &Record::key);
  records.erase(twice.begin(), twice.end());
  co_return records;
}

Task<> MarkSweep::move_sparse(IndexDraft& draft, const std::vector<Record>& records) const {
  const uint64_t span = set_->stripe_blocks();
  std::vector<IndexEntry> sparse;
  for (const Record& record : records) {
    if (record.value < span || record.value / span == draft.head().next_kept / span) continue;
    const IndexReader::Found pack = co_await draft.find(IndexKey::pack(record.value / span));
    if (pack.record() && pack.value <= span / 2) sparse.push_back({record.key, record.value});
  }
  co_await draft.move_kept(sparse);
}

Era MarkSweep::earlier_mark() const {
  const auto own = volume_->marks.lower_bound(mark_);
  return own == volume_->marks.begin() ? 0 : std::prev(own)->first;
}

Task<> MarkSweep::merge(IndexDraft& draft, Cursor& cursor, bool has_room) const {
  const auto later = volume_->marks.upper_bound(mark_);
  const IndexKey end = changes_before(later == volume_->marks.end() ? kPresent : later->first);
  const IndexDraft::Growth growth =
      has_room ? IndexDraft::Growth::allowed : IndexDraft::Growth::forbidden;
  for (uint64_t count = 0; count < limit_; ++count) {
    const IndexReader::Found found = co_await draft.seek(cursor.key, end);
    cursor = {found.record() ? found.key.next() : found.key, 0,
              !found.record() && !found.unknown()};
    if (cursor.finished) break;
    if (found.unknown()) continue;
    bool merged = earlier_mark() == 0;
    if (!merged) {
      const IndexKey key = IndexKey::changed(earlier_mark(), found.key.second());
      const IndexReader::Found earlier = co_await draft.find(key);
      merged = co_await draft.put(key, earlier.value | found.value, growth);
    }
    if (merged) co_await draft.erase(found.key);
  }
}

Task<Result<Attempt>> MarkSweep::step(Pass pass) {
  const auto lock = co_await volume_->lock.acquire(VolumeState::kWholeLock);
  for (;; limit_ /= 2) {
    std::set<uint64_t> unreadable;
    IndexDraft draft(*set_, *volume_, unreadable);
    co_await draft.open();
    Need need;
    if (pass != Pass::drop) need = {0, pass == Pass::repack ? limit_ : 0, limit_ + 1};
    co_await set_->grow_keep(volume_, need);
    const bool has_room = set_->ledger().has_room_for(*volume_, need);
    if (!has_room && pass == Pass::repack && limit_ > 1) continue;
    const Ledger::Claim claim(set_->ledger(), *volume_, has_room ? need : Need());

    Cursor cursor = cursor_;
    std::vector<Record> records;
    if (pass != Pass::merge) records = co_await next_records(draft, cursor);
    if (pass == Pass::merge) co_await merge(draft, cursor, has_room);
    std::erase_if(records,
                  [&](const Record& record) { return record.needed == (pass == Pass::drop); });
    if (pass == Pass::repack && !has_room) cursor.finished = true;
    if (pass == Pass::repack && has_room) co_await move_sparse(draft, records);
    for (size_t i = 0; pass == Pass::drop && i < records.size(); ++i) {
      draft.release(records[i].value);
      co_await draft.erase(records[i].key);
    }
    const Attempt attempt = co_await draft.commit(nullptr);
    if (attempt.outcome.committed) cursor_ = cursor;
    if (!attempt.outcome.too_large || limit_ == 1) co_return attempt;
  }
}

Task<Status> MarkSweep::run(Pass pass) {
  if (pass == Pass::repack && last_through(volume_->snapshots, mark_) == 0) co_return Status();
  // With no earlier mark, nobody asks for the bits that earlier merges have left either.
  cursor_ = {IndexKey::changed(pass == Pass::merge && earlier_mark() == 0 ? 0 : mark_, 0)};
  limit_ = std::clamp<uint64_t>(set_->batch_blocks(), 1, kMostOfASweepStep);
  const std::function<Task<Result<Attempt>>()> attempt = [&] { return step(pass); };
  Status status;
  while (status && !cursor_.finished) {
    if (set_->stopping()) co_return fail(Errc::stopping, "the array is stopping");
    status = co_await set_->commit(attempt);
    co_await yield(set_->runtime());
  }
  co_return status;
}

Task<std::optional<uint64_t>> MarkSweep::count_freed(Duration end) {
  limit_ = kMostOfASweepStep;
  uint64_t blocks = 0;
  // Bookmarks after the mark have bits of their own, so a block may come up again.
  const bool repeats =
      first_after(volume_->live_marks, mark_) < first_after(volume_->snapshots, mark_);
  RangeSet counted;
  for (Cursor cursor{IndexKey::changed(mark_, 0)}; !cursor.finished && !set_->stopping();) {
    if (set_->runtime().now() > end) co_return std::nullopt;
    const auto shared = co_await volume_->lock.acquire();
    std::set<uint64_t> unreadable;
    IndexReader index(*set_, *volume_, unreadable);
    co_await index.open();
    const std::vector<Record> records = co_await next_records(index, cursor);
    for (const Record& record : records) {
      const bool frees = !record.needed && record.value >= set_->stripe_blocks();
      if (frees && (!repeats || counted.insert({record.value, 1}))) ++blocks;
    }
    co_await yield(set_->runtime());
  }
  co_return blocks* kBlockSize;
}

}  // namespace nmraid
