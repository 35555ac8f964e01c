// The part of WriteCache that deals with the intent log.

#include <algorithm>
#include <utility>

#include "array/cache/write_cache.h"
#include "format/manifest.h"

namespace nmraid {

void WriteCache::list(uint64_t stripe, const Block& block, IntentBatch& batch) const {
  const CacheMemory::Descriptor& cell = memory_.descriptor(block.cell);
  batch.entries.push_back({stripe * stripe_blocks_ + block.index, cell.ticket, cell.zeros != 0});
  batch.bytes.push_back(memory_.bytes(block.cell));
}

bool WriteCache::take_unlogged(uint64_t ticket, uint64_t capacity, size_t limit,
                               IntentBatch& batch) {
  auto next = unlogged_.begin();
  while (next != unlogged_.end() && next->first <= ticket && batch.entries.size() < limit) {
    const auto [since, stripe] = *next++;
    Entry& entry = stripes_.at(stripe);
    // A flush does not wait for the commit of frozen blocks, which may be one of hundreds.
    Generation& generation =
        *std::ranges::find(entry.generations, since, &Generation::unlogged_since);
    std::vector<Block>& blocks = generation.blocks;
    const auto unlogged =
        static_cast<size_t>(std::ranges::count(blocks, false, &Block::in_intent_log));
    if (blocks.size() == stripe_blocks_ && unlogged > stripe_blocks_ / 2) continue;
    const auto fresh =
        static_cast<size_t>(std::ranges::count(blocks, false, &Block::kept_in_intent_log));
    if (kept_in_intent_log_ + fresh > capacity) return false;

    kept_in_intent_log_ += fresh;
    for (Block& block : blocks) {
      block.kept_in_intent_log = true;
      if (!std::exchange(block.in_intent_log, true)) list(stripe, block, batch);
    }
    taken_since_ = std::min(taken_since_, since);
    set_unlogged_since(stripe, generation, kNever);
  }
  return true;
}

std::vector<Revocation> WriteCache::take_revocations() {
  std::vector<Revocation> taken;
  for (auto& [stripe, revoked] : revocations_) {
    if (!std::exchange(revoked.taken, true)) taken.push_back({stripe, revoked.through});
  }
  revocations_taken_ = !revocations_.empty();
  taken_since_ = std::min(taken_since_, std::exchange(owed_since_, kNever));
  return taken;
}

void WriteCache::acknowledge() {
  taken_since_ = kNever;
  if (!std::exchange(revocations_taken_, false)) return;
  std::erase_if(revocations_, [](const auto& item) { return item.second.taken; });
}

void WriteCache::note_kept_in_intent_log(uint64_t block) {
  const auto found = stripes_.find(block / stripe_blocks_);
  if (found == stripes_.end()) return;
  const auto index = static_cast<uint32_t>(block % stripe_blocks_);
  for (Generation& generation : found->second.generations) {
    const auto place = std::ranges::lower_bound(generation.blocks, index, {}, &Block::index);
    if (place == generation.blocks.end() || place->index != index) continue;
    if (!std::exchange(place->kept_in_intent_log, true)) ++kept_in_intent_log_;
  }
}

void WriteCache::keep_all_in_intent_log() {
  for (auto& [stripe, entry] : stripes_) {
    for (Generation& generation : entry.generations) {
      for (Block& block : generation.blocks)
        kept_in_intent_log_ += std::exchange(block.kept_in_intent_log, true) ? 0 : 1;
    }
  }
}

uint64_t WriteCache::list_kept(uint64_t stripe, size_t limit, IntentBatch& batch) const {
  for (auto next = stripes_.lower_bound(stripe); next != stripes_.end(); ++next) {
    if (batch.entries.size() >= limit) return next->first;
    for (const Generation& generation : next->second.generations) {
      for (const Block& block : generation.blocks) {
        if (block.kept_in_intent_log) list(next->first, block, batch);
      }
    }
  }
  return kAllStripes;
}

}  // namespace nmraid
