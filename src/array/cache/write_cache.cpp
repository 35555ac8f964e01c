// Invariants: a cell is released only when a commit or a newer cell has its block. The intent log
// never holds a write that could come back over a newer durable one: such a newer write counts as
// durable only once the log has it too, or has the revocation.

#include "array/cache/write_cache.h"

#include <algorithm>
#include <utility>

#include "base/result.h"
#include "format/manifest.h"

namespace nmraid {

void WriteCache::take_over(const Reservations& reservations) {
  for (const CacheMemory::Cell cell : memory_.take_over()) {
    const uint64_t block = memory_.descriptor(cell).block;
    const uint64_t ticket = memory_.descriptor(cell).ticket;
    last_ticket_ = std::max(last_ticket_, ticket);
    if (!reservations.has_block(block)) {
      memory_.release(cell);
      continue;
    }
    const uint64_t stripe = block / stripe_blocks_;
    add(stripe, generation_for(stripes_[stripe], ticket),
        {static_cast<uint32_t>(block % stripe_blocks_), cell}, ticket);
  }
}

void WriteCache::format(const Uuid& array, uint64_t cache_id, bool sign_late) {
  memory_.format(array, cache_id, sign_late);
  stripes_.clear();
  unlogged_.clear();
  blocks_ = merged_away_ = set_aside_ = whole_count_ = kept_in_intent_log_ = 0;
  taken_since_ = kNever;
}

uint64_t WriteCache::put(uint64_t first_block, uint64_t count, const uint8_t* bytes) {
  if (full()) return 0;
  memory_.note_write();
  const uint64_t stripe = first_block / stripe_blocks_;
  const auto first = static_cast<uint32_t>(first_block % stripe_blocks_);
  count = std::min<uint64_t>(count, stripe_blocks_ - first);
  // All of them get tickets of one era.
  reach(era_of(last_ticket_ + count));
  Generation& dirty = generation_for(stripes_[stripe], last_ticket_ + 1);
  if (dirty.blocks.empty()) dirty.blocks.reserve(std::max<uint64_t>(count, 4));
  uint32_t done = 0;
  for (; done < count && !full(); ++done) {
    const uint8_t* source = bytes == nullptr ? nullptr : bytes + done * kBlockSize;
    const CacheMemory::Cell cell = memory_.store(first_block + done, ++last_ticket_, source);
    add(stripe, dirty, {first + done, cell}, last_ticket_);
  }
  return done;
}

void WriteCache::put_logged(uint64_t block, uint64_t ticket, const uint8_t* bytes) {
  require(!memory_.full() && ticket != 0, "a logged block has room and a ticket");
  const uint64_t stripe = block / stripe_blocks_;
  const CacheMemory::Cell cell = memory_.store(block, ticket, bytes);
  last_ticket_ = std::max(last_ticket_, ticket);
  ++kept_in_intent_log_;
  add(stripe, generation_for(stripes_[stripe], ticket),
      {static_cast<uint32_t>(block % stripe_blocks_), cell, true, true}, ticket);
}

std::optional<CacheMemory::Cell> WriteCache::lend(const uint8_t* bytes) {
  if (memory_.full()) return {};
  return memory_.store(0, 0, bytes);
}

WriteCache::Generation& WriteCache::generation_for(Entry& entry, uint64_t ticket) {
  auto& all = entry.generations;
  if (all.size() <= (entry.frozen ? 1 : 0) || era_of(all.back().last) != era_of(ticket))
    all.emplace_back();
  return all.back();
}

uint64_t WriteCache::Entry::unlogged_since() const {
  uint64_t since = kNever;
  for (const Generation& generation : generations)
    since = std::min(since, generation.unlogged_since);
  return since;
}

uint64_t WriteCache::last_ticket_of(uint64_t stripe) const {
  const Entry& entry = stripes_.at(stripe);
  return entry.generations.empty() ? 0 : entry.generations.back().last;
}

bool WriteCache::has_whole(const Entry& entry) const {
  return std::ranges::any_of(entry.generations, [&](const Generation& generation) {
    return generation.blocks.size() == stripe_blocks_;
  });
}

void WriteCache::hold_from(Era era) {
  if (std::exchange(held_from_, era) >= era) return;
  for (const auto& [stripe, entry] : stripes_) {
    if (has_whole(entry)) whole_.push_back(stripe);
  }
}

void WriteCache::set_unlogged_since(uint64_t stripe, Generation& generation, uint64_t ticket) {
  if (generation.unlogged_since != kNever) unlogged_.erase(generation.unlogged_since);
  generation.unlogged_since = ticket;
  if (ticket != kNever) unlogged_.emplace_hint(unlogged_.end(), ticket, stripe);
}

// `block` is newer than the one that it may replace. The caller has counted it, if it is kept.
void WriteCache::add(uint64_t stripe, Generation& generation, Block block, uint64_t ticket) {
  generation.first = std::min(generation.first, ticket);
  generation.last = std::max(generation.last, ticket);
  if (!block.in_intent_log && ticket < generation.unlogged_since)
    set_unlogged_since(stripe, generation, ticket);
  std::vector<Block>& blocks = generation.blocks;
  const bool last = blocks.empty() || blocks.back().index < block.index;
  const auto place =
      last ? blocks.end() : std::ranges::lower_bound(blocks, block.index, {}, &Block::index);
  if (place != blocks.end() && place->index == block.index) {
    if (block.kept_in_intent_log && place->kept_in_intent_log) --kept_in_intent_log_;
    block.kept_in_intent_log = block.kept_in_intent_log || place->kept_in_intent_log;
    if (place->kept_in_intent_log &&
        era_of(memory_.descriptor(place->cell).ticket) != era_of(ticket)) {
      ++generation.merged_away;
      ++merged_away_;
    }
    return memory_.release(std::exchange(*place, block).cell);
  }
  blocks.insert(place, block);
  ++blocks_;
  if (blocks.size() < stripe_blocks_) return;
  ++whole_count_;
  whole_.push_back(stripe);
}

void WriteCache::copy_out(uint64_t stripe, uint32_t first, Buffers& contents, Eras eras) const {
  const auto found = stripes_.find(stripe);
  if (found == stripes_.end()) return;
  const auto end_index = static_cast<uint32_t>(first + contents.size());
  const auto& all = found->second.generations;
  for (auto generation = all.rbegin(); generation != all.rend(); ++generation) {
    if (!eras.has(era_of(generation->first))) continue;
    const auto begin = std::ranges::lower_bound(generation->blocks, first, {}, &Block::index);
    const auto end = std::ranges::lower_bound(generation->blocks, end_index, {}, &Block::index);
    const Buffer room = Buffer::allocate((end - begin) * kBlockSize);
    for (auto block = begin; block != end; ++block) {
      Buffer& target = contents[block->index - first];
      if (!target.empty()) continue;
      const Buffer bytes = memory_.bytes(block->cell);
      target = bytes.empty() ? Buffer::shared_zeros(kBlockSize) : block_at(room, block - begin);
      std::copy_n(bytes.data(), bytes.size(), target.data());
    }
  }
}

bool WriteCache::holds_any(uint64_t stripe, uint32_t first, uint32_t count) const {
  const auto found = stripes_.find(stripe);
  const auto within = [&](const Generation& generation) {
    const auto next = std::ranges::lower_bound(generation.blocks, first, {}, &Block::index);
    return next != generation.blocks.end() && next->index < first + count;
  };
  return found != stripes_.end() && std::ranges::any_of(found->second.generations, within);
}

bool WriteCache::holds_data(uint64_t stripe) const {
  const auto found = stripes_.find(stripe);
  const auto data = [&](const Block& block) { return memory_.descriptor(block.cell).zeros == 0; };
  const auto with_data = [&](const Generation& one) {
    return std::ranges::any_of(one.blocks, data);
  };
  return found != stripes_.end() && std::ranges::any_of(found->second.generations, with_data);
}

std::vector<uint64_t> WriteCache::blocks_of(uint64_t stripe, Eras eras) const {
  const auto found = stripes_.find(stripe);
  std::vector<uint64_t> blocks;
  if (found == stripes_.end()) return blocks;
  for (const Generation& generation : found->second.generations) {
    if (!eras.has(era_of(generation.first))) continue;
    for (const Block& block : generation.blocks)
      blocks.push_back(stripe * stripe_blocks_ + block.index);
  }
  return blocks;
}

uint64_t WriteCache::count_of(uint64_t stripe, Eras eras) const {
  const auto found = stripes_.find(stripe);
  uint64_t count = 0;
  if (found == stripes_.end()) return count;
  for (const Generation& generation : found->second.generations) {
    if (eras.has(era_of(generation.first))) count += generation.blocks.size();
  }
  return count;
}

uint64_t WriteCache::next_stripe(uint64_t stripe) const {
  const auto next = stripes_.lower_bound(stripe);
  return next == stripes_.end() ? kAllStripes : next->first;
}

uint64_t WriteCache::next_stripe_through(uint64_t stripe, uint64_t ticket) const {
  const auto next = std::find_if(stripes_.lower_bound(stripe), stripes_.end(),
                                 [&](const auto& item) { return item.second.first() <= ticket; });
  return next == stripes_.end() ? kAllStripes : next->first;
}

bool WriteCache::durable_through(uint64_t ticket) const {
  return std::min(owed_since_, taken_since_) > ticket &&
         (unlogged_.empty() || unlogged_.begin()->first > ticket);
}

bool WriteCache::frozen(uint64_t stripe) const {
  const auto found = stripes_.find(stripe);
  return found != stripes_.end() && found->second.frozen;
}

bool WriteCache::begins_whole(uint64_t stripe) const {
  const Entry& entry = stripes_.at(stripe);
  return !entry.generations.empty() && era_of(entry.first()) < held_from_ &&
         entry.generations.front().blocks.size() == stripe_blocks_;
}

std::vector<WriteCache::Oldest> WriteCache::oldest_writes() const {
  std::vector<Oldest> all;
  all.reserve(stripes_.size());
  for (const auto& [stripe, entry] : stripes_) {
    if (!may_claim(stripe, entry) || has_whole(entry)) continue;
    Oldest& oldest = all.emplace_back(stripe, era_of(entry.first()));
    for (const Generation& generation : entry.generations) {
      if (era_of(generation.first) > oldest.era) break;
      oldest.blocks += generation.blocks.size();
      oldest.last_ticket = generation.last;
    }
  }
  return all;
}

std::optional<uint64_t> WriteCache::claim_whole() {
  while (!whole_.empty()) {
    const auto found = stripes_.find(whole_.front());
    whole_.pop_front();
    if (found == stripes_.end() || !may_claim(found->first, found->second) ||
        !has_whole(found->second))
      continue;
    found->second.claimed = true;
    return found->first;
  }
  return {};
}

WriteCache::Claim WriteCache::claim_scattered(Choice choice, uint64_t& cursor, size_t most_stripes,
                                              uint64_t most_blocks) {
  Claim claim;
  auto next = stripes_.lower_bound(cursor);
  for (size_t left = stripes_.size();
       left > 0 && claim.stripes.size() < most_stripes && claim.blocks < most_blocks;
       --left, ++next) {
    if (next == stripes_.end()) next = stripes_.begin();
    Entry& entry = next->second;
    if (!may_claim(next->first, entry) || (entry.unlogged_since() > choice.unlogged_through &&
                                           entry.first() > choice.written_through)) {
      continue;
    }
    if (choice.not_in != nullptr && choice.not_in->has(next->first)) continue;
    entry.claimed = true;
    claim.stripes.push_back(next->first);
    claim.blocks += entry.generations.front().blocks.size();
    cursor = next->first + 1;
  }
  return claim;
}

std::vector<BlockWrite> WriteCache::freeze(uint64_t stripe, Era before) {
  Entry& entry = stripes_.at(stripe);
  require(entry.claimed && !entry.frozen, "one write-back of a stripe runs at a time");
  const auto due = [&](size_t index) {
    return index < entry.generations.size() &&
           era_of(entry.generations[index].first) < std::min(before, held_from_);
  };
  std::vector<BlockWrite> writes;
  if (!due(0)) return writes;
  while (due(1)) merge_second(stripe, entry);
  entry.frozen = true;
  const std::vector<Block>& blocks = entry.generations.front().blocks;
  writes.reserve(blocks.size());
  for (const Block& block : blocks) writes.push_back({block.index, memory_.bytes(block.cell)});
  return writes;
}

// A commit has made the generation needless. The log may hold older writes of the stripe even when
// none of these blocks is kept, for as long as an earlier revocation is not durable.
void WriteCache::retire(uint64_t stripe, Generation& generation) {
  bool in_log = revocations_.contains(stripe);
  for (Block& block : generation.blocks) {
    if (!std::exchange(block.kept_in_intent_log, false)) continue;
    --kept_in_intent_log_;
    in_log = true;
  }
  if (in_log && generation.last != 0) {
    Revoked& revoked = revocations_[stripe];
    revoked = {std::max(revoked.through, generation.last), false};
    owed_since_ = std::min(owed_since_, generation.unlogged_since);
  }
  set_unlogged_since(stripe, generation, kNever);
  generation.last = 0;
}

void WriteCache::mark_committed(uint64_t stripe) {
  retire(stripe, stripes_.at(stripe).generations.front());
}

// Backwards, so that the cells are handed out in this order again, and stay neighbours.
void WriteCache::release(Generation& generation) {
  for (auto block = generation.blocks.rbegin(); block != generation.blocks.rend(); ++block) {
    memory_.release(block->cell);
  }
  blocks_ -= generation.blocks.size();
  merged_away_ -= generation.merged_away;
  if (generation.blocks.size() == stripe_blocks_) --whole_count_;
  generation = {};
}

void WriteCache::merge_second(uint64_t stripe, Entry& entry) {
  Generation newer = std::move(entry.generations[1]);
  entry.generations.erase(entry.generations.begin() + 1);
  Generation& older = entry.generations.front();
  const uint64_t since = std::min(newer.unlogged_since, older.unlogged_since);
  set_unlogged_since(stripe, newer, kNever);
  set_unlogged_since(stripe, older, since);
  blocks_ -= newer.blocks.size();
  older.merged_away += newer.merged_away;
  if (newer.blocks.size() == stripe_blocks_) --whole_count_;
  for (const Block block : newer.blocks)
    add(stripe, older, block, memory_.descriptor(block.cell).ticket);
}

void WriteCache::thaw(uint64_t stripe) {
  Entry& entry = stripes_.at(stripe);
  const auto& all = entry.generations;
  if (std::exchange(entry.frozen, false) && all.size() > 1 &&
      era_of(all[0].last) == era_of(all[1].first))
    merge_second(stripe, entry);
}

bool WriteCache::finish(uint64_t stripe, bool committed) {
  Entry& entry = stripes_.at(stripe);
  if (committed && std::exchange(entry.frozen, false)) {
    retire(stripe, entry.generations.front());
    release(entry.generations.front());
    entry.generations.erase(entry.generations.begin());
  }
  thaw(stripe);
  entry.claimed = false;
  if (has_whole(entry)) whole_.push_back(stripe);
  if (!entry.generations.empty()) return true;
  stripes_.erase(stripe);
  return false;
}

void WriteCache::end_trim(uint64_t stripe) {
  trims_.erase(trims_.find(stripe));
  if (stripes_.contains(stripe)) whole_.push_back(stripe);
}

// The discard counts as one more write that the log lacks.
void WriteCache::discard(uint64_t stripe) {
  memory_.note_write();
  Entry& entry = stripes_[stripe];
  require(!entry.frozen, "a stripe is not discarded while it goes home");
  while (entry.generations.size() > 1) merge_second(stripe, entry);
  if (entry.generations.empty()) entry.generations.emplace_back();
  Generation& all = entry.generations.front();
  all.last = ++last_ticket_;
  if (all.unlogged_since == kNever) set_unlogged_since(stripe, all, last_ticket_);
  retire(stripe, all);
  release(all);
  entry.generations.clear();
  if (!entry.claimed) stripes_.erase(stripe);
}

}  // namespace nmraid
