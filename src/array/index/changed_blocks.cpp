#include <algorithm>

#include "array/index/view_reader.h"

// The changed blocks are those of the pending writes, and then those of the `changed` records: a
// write that goes home meanwhile turns up in the index.

namespace nmraid {

namespace {

constexpr size_t kChunksOfAnAnswer = 8192;
constexpr uint64_t kChunk = IndexKey::kChunkBlocks;

// The lowest changed blocks from `first` on. It lowers `end` to stay small.
struct ChangedChunks {
  void add(uint64_t chunk, uint64_t bits) {
    if (chunk < first / kChunk || chunk * kChunk >= end) return;
    masks[chunk] |= bits;
    if (masks.size() > kChunksOfAnAnswer)
      end = masks.extract(std::prev(masks.end())).key() * kChunk;
  }
  void add_block(uint64_t block) { add(block / kChunk, uint64_t{1} << block % kChunk); }

  ChangedRanges ranges() const {
    ChangedRanges found{{}, end * kBlockSize};
    for (const auto& [chunk, bits] : masks) {
      for (uint64_t block = std::max(first, chunk * kChunk);
           block < std::min(end, (chunk + 1) * kChunk); ++block) {
        if ((bits >> block % kChunk & 1) == 0) continue;
        if (found.ranges.empty() || found.ranges.back().end() != block * kBlockSize)
          found.ranges.push_back({block * kBlockSize, 0});
        found.ranges.back().length += kBlockSize;
      }
    }
    return found;
  }

  uint64_t first;
  uint64_t end;
  std::map<uint64_t, uint64_t> masks{};
};

// Those in the intent log of a read-only array count whatever their era.
void add_uncommitted(VolumeSet& set, const VolumeState& volume, Eras eras, ChangedChunks& chunks) {
  const uint64_t span = set.stripe_blocks();
  const PendingWrites pending = set.pending();
  const RecoveredWrites& recovered = set.session().recovered();
  for (uint64_t first = chunks.first / span; first * span < chunks.end;) {
    const StripeRun run = run_from(volume.record.homes, first);
    if (run.count == 0) break;
    const uint64_t shift = (first - run.first) * span;
    for (uint64_t stripe = pending.next_stripe(run.first);
         stripe < run.end() && stripe * span + shift < chunks.end;
         stripe = pending.next_stripe(stripe + 1)) {
      for (const uint64_t block : pending.blocks_of(stripe, eras)) chunks.add_block(block + shift);
    }
    for (uint64_t block = recovered.next_block(run.first * span); block < run.end() * span;
         block = recovered.next_block(block + 1)) {
      chunks.add_block(block + shift);
    }
    first += run.count;
  }
}

Task<Result<ChangedRanges>> try_list_changes(VolumeSet& set, VolumeState& volume, Eras eras,
                                             ByteRange range) {
  // A rollback that is not filled in yet undoes whatever has changed since its snapshot.
  const std::vector<BaseRecord>& bases = volume.record.bases;
  for (auto base = bases.rbegin(); base != bases.rend(); ++base) {
    if (volume.is_rollback(*base) && eras.has(base->era))
      eras.from = std::min(eras.from, base->snapshot);
  }
  ChangedChunks chunks{range.offset / kBlockSize, divide_up(range.end(), kBlockSize)};
  for (auto mark = volume.marks.lower_bound(eras.from);
       mark != volume.marks.end() && eras.has(mark->first); ++mark) {
    const ByteRange all{chunks.first * kBlockSize, (chunks.end - chunks.first) * kBlockSize};
    if (mark->second.all_changed) co_return ChangedRanges{{all}, all.end()};
  }
  add_uncommitted(set, volume, eras, chunks);

  std::set<uint64_t> unreadable;
  IndexReader index(set, volume, unreadable);
  co_await index.open();
  const uint64_t first_chunk = chunks.first / kChunk;
  const IndexKey end = IndexKey::changed(std::min(eras.before, kLastEra + 1), 0);
  for (IndexKey key = IndexKey::changed(eras.from, first_chunk);;) {
    const IndexReader::Found found = co_await index.seek(key, end);
    if (found.unknown()) {
      co_return fail(Errc::io, "the record of the changes to {} is lost; copy all of it",
                     set.title(volume.record.name));
    }
    if (!found.record()) co_return chunks.ranges();
    chunks.add(found.key.second(), found.value);
    const bool past = found.key.second() * kChunk >= chunks.end;
    key = std::max(found.key.next(),
                   IndexKey::changed(found.key.first() + (past ? 1 : 0), first_chunk));
  }
}

}  // namespace

Task<Result<ChangedRanges>> list_changes(VolumeSet& set, StateRef volume, Eras eras,
                                         ByteRange range) {
  const std::function<Task<Result<ChangedRanges>>()> attempt = [&] {
    return try_list_changes(set, *volume, eras, range);
  };
  co_return co_await read_steadily(*volume, attempt);
}

}  // namespace nmraid
