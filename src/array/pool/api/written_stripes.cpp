#include "array/pool/api/written_stripes.h"

#include <algorithm>
#include <bit>

namespace nmraid {

uint64_t WrittenStripes::Chunk::next(uint64_t stripe, bool written) const {
  const uint64_t end = (stripe / kChunkStripes + 1) * kChunkStripes;
  if (!written && count == kChunkStripes) return end;
  for (; stripe < end; stripe = (stripe | 63) + 1) {
    const uint64_t word = words[stripe / 64 % kWords];
    const uint64_t bits = (written ? word : ~word) >> stripe % 64;
    if (bits != 0) return stripe + std::countr_zero(bits);
  }
  return end;
}

void WrittenStripes::set(uint64_t stripe, bool written) {
  if (has(stripe) == written) return;
  Chunk& chunk = chunks_[stripe / kChunkStripes];
  chunk.words[stripe / 64 % kWords] ^= uint64_t{1} << stripe % 64;
  chunk.count = written ? chunk.count + 1 : chunk.count - 1;
  if (chunk.count == 0) chunks_.erase(stripe / kChunkStripes);
  if (watcher_) watcher_(stripe, written);
}

bool WrittenStripes::has(uint64_t stripe) const {
  const auto found = chunks_.find(stripe / kChunkStripes);
  return found != chunks_.end() && found->second.has(stripe);
}

uint64_t WrittenStripes::next_written(uint64_t first, uint64_t end) const {
  for (auto next = chunks_.lower_bound(first / kChunkStripes); next != chunks_.end(); ++next) {
    const uint64_t base = next->first * kChunkStripes;
    const uint64_t found = next->second.next(std::max(first, base), true);
    if (found < base + kChunkStripes) return std::min(found, end);
  }
  return end;
}

uint64_t WrittenStripes::next_unwritten(uint64_t first, uint64_t end) const {
  while (first < end && has(first)) first = chunks_.at(first / kChunkStripes).next(first, false);
  return std::min(first, end);
}

uint64_t WrittenStripes::count(uint64_t first, uint64_t end) const {
  uint64_t sum = 0;
  for (auto next = chunks_.lower_bound(first / kChunkStripes);
       next != chunks_.end() && next->first * kChunkStripes < end; ++next) {
    const uint64_t from = std::max(first, next->first * kChunkStripes);
    const uint64_t to = std::min(end, (next->first + 1) * kChunkStripes);
    if (to - from == kChunkStripes) {
      sum += next->second.count;
      continue;
    }
    for (uint64_t stripe = from; stripe < to; ++stripe) sum += next->second.has(stripe) ? 1 : 0;
  }
  return sum;
}

}  // namespace nmraid
