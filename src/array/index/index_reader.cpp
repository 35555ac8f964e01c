#include "array/index/index_reader.h"

#include <algorithm>
#include <numeric>

namespace nmraid {

std::optional<uint64_t> IndexReader::in_pool(uint64_t block) const {
  const StripeRun run = run_from(volume_.record.keep, block / stripe_blocks_);
  if (run.count == 0) return {};
  return run.first * stripe_blocks_ + block % stripe_blocks_;
}

Task<Buffers> IndexReader::read_stripe(uint64_t stripe, std::vector<uint32_t> blocks) {
  Buffers found = co_await set_.session().read_blocks(stripe, std::move(blocks));
  if (std::ranges::any_of(found, &Buffer::empty)) unreadable_.insert(stripe);
  co_return found;
}

Task<Buffer> IndexReader::read_block(uint64_t block) {
  const std::optional<uint64_t> place = in_pool(block);
  if (!place) co_return Buffer();
  const std::vector<uint32_t> one(1, static_cast<uint32_t>(*place % stripe_blocks_));
  const Buffers found = co_await read_stripe(*place / stripe_blocks_, one);
  co_return found.front();
}

Task<> IndexReader::open() {
  version_ = volume_.version;
  head_ = volume_.head.value_or(IndexHead());
  if (volume_.head || !volume_.indexed()) co_return;
  const Buffer block = co_await read_block(0);
  const auto stored =
      decode_index_head(block, owner(), stripes_in(volume_.record.keep) * stripe_blocks_);
  head_ =
      stored.value_or(IndexHead{.root = IndexHead::kLostRoot, .next_page = 0, .lost_pages = true});
  if (!stored || version_ != volume_.version) co_return;
  volume_.head = stored;
  set_.ledger().update(volume_);
}

// The pages that a stream has added lie side by side, and the next stream needs them all.
Task<> IndexReader::read_pages_around(uint64_t number) {
  constexpr uint64_t kMostPages = 64;
  const uint64_t most = std::clamp<uint64_t>(set_.batch_blocks() / 32, 1, kMostPages);
  const uint64_t first = number - number % stripe_blocks_ % most;
  if (!volume_.pages_on_their_way.insert(first).second) {
    while (volume_.pages_on_their_way.contains(first)) co_await volume_.pages_read.wait();
    co_return;
  }
  const uint64_t place = *in_pool(first);
  std::vector<uint32_t> blocks(std::min(most, stripe_blocks_ - first % stripe_blocks_));
  std::iota(blocks.begin(), blocks.end(), first % stripe_blocks_);
  const Buffers found = co_await set_.session().read_blocks(place / stripe_blocks_, blocks);
  for (size_t i = 0; i < blocks.size() && version_ == volume_.version; ++i) {
    if (auto stored = decode_index_page(found[i], owner(), first + i)) {
      set_.pages().put(place + i, std::make_shared<const IndexPage>(std::move(*stored)), kBlockSize,
                       false);
    }
  }
  volume_.pages_on_their_way.erase(first);
  volume_.pages_read.notify();
}

Task<IndexReader::PageRef> IndexReader::page(uint64_t number, uint8_t level) {
  if (const auto own = own_.find(number); own != own_.end()) co_return own->second;
  const std::optional<uint64_t> place = in_pool(number);
  PageRef found = place ? set_.pages().find(*place) : nullptr;
  if (!found && place && reads_ahead_) {
    co_await read_pages_around(number);
    found = set_.pages().find(*place);
  }
  if (!found) {
    const Buffer block = co_await read_block(number);
    if (auto stored = decode_index_page(block, owner(), number))
      found = std::make_shared<const IndexPage>(std::move(*stored));
    if (found && version_ == volume_.version) set_.pages().put(*place, found, kBlockSize, false);
  }
  if (found && (found->level == level || found->level == IndexPage::kLost)) co_return found;
  const auto lost = std::make_shared<IndexPage>(IndexPage{IndexPage::kLost});
  if (level == IndexPage::kFree) co_return lost;
  head_.lost_pages = true;
  co_return own_[number] = lost;
}

Task<IndexReader::Path> IndexReader::descend(IndexKey key) {
  Path path;
  if (head_.root == 0) co_return path;
  uint64_t number = head_.root;
  for (uint8_t level = head_.root_level;; --level) {
    PageRef found = co_await page(number, level);
    // A forged tree can lead to one page twice.
    if (found->level != level)
      found = std::make_shared<const IndexPage>(IndexPage{IndexPage::kLost});
    const std::vector<IndexEntry>& entries = found->entries;
    if (level == 0 || found->level == IndexPage::kLost) {
      const auto place = std::ranges::lower_bound(entries, key, {}, &IndexEntry::key);
      path.push_back({number, found, static_cast<size_t>(place - entries.begin())});
      co_return path;
    }
    const auto next =
        std::ranges::upper_bound(entries.begin() + 1, entries.end(), key, {}, &IndexEntry::key);
    path.push_back({number, found, static_cast<size_t>(next - entries.begin()) - 1});
    number = std::prev(next)->value;
  }
}

Task<IndexReader::Found> IndexReader::seek(IndexKey from, IndexKey end) {
  while (from < end) {
    const Path path = co_await descend(from);
    if (path.empty()) break;
    const Step& leaf = path.back();
    if (leaf.entry < leaf.page->entries.size()) {
      const IndexEntry& entry = leaf.page->entries[leaf.entry];
      if (entry.key >= end) break;
      co_return Found{Found::Is::record, entry.key, entry.value};
    }
    // On to where the next leaf begins.
    from = end;
    for (const Step& step : path) {
      if (step.entry + 1 < step.page->entries.size())
        from = std::min(from, step.page->entries[step.entry + 1].key);
    }
    if (leaf.page->level == IndexPage::kLost) co_return Found{Found::Is::unknown, from};
  }
  co_return Found();
}

Task<std::vector<IndexReader::Kept>> IndexReader::kept_for(Era snapshot, uint64_t stripe,
                                                           const std::vector<uint32_t>& blocks) {
  std::vector<Kept> kept;
  if (blocks.empty()) co_return kept;
  reads_ahead_ = reads_ahead_ || blocks.size() == stripe_blocks_;
  const uint64_t base = stripe * stripe_blocks_;
  const IndexKey end = IndexKey::kept(base + blocks.back() + 1, 0);
  Found found;
  for (const uint32_t block : blocks) {
    const IndexKey key = IndexKey::kept(base + block, snapshot);
    // The last answer holds for all keys up to the record that it has found.
    if (!found.record() || found.key < key) found = co_await seek(key, end);
    if (found.unknown())
      found = co_await seek(key, IndexKey::kept(base + block + 1, 0));
    else if (!found.record())
      break;
    if (found.unknown()) kept.push_back({block, kKeptLost});
    if (found.record() && found.key.first() == base + block) kept.push_back({block, found.value});
  }
  co_return kept;
}

Task<> IndexReader::read_pack(uint64_t stripe, std::map<uint32_t, Buffer>& blocks) {
  std::vector<uint32_t> wanted;
  wanted.reserve(blocks.size());
  for (const auto& [block, bytes] : blocks) wanted.push_back(block);
  Buffers found = co_await read_stripe(stripe, wanted);
  // A record that names a stripe which is not written is wrong, and must not give zeros.
  if (!set_.session().written().has(stripe)) co_return;
  for (size_t i = 0; i < wanted.size(); ++i) blocks[wanted[i]] = std::move(found[i]);
}

Task<Buffers> IndexReader::read(const std::vector<Kept>& kept) {
  std::map<uint64_t, std::map<uint32_t, Buffer>> packs;
  std::vector<const Buffer*> places;
  const Buffer lost;
  const Buffer zeros = Buffer::shared_zeros(kBlockSize);
  for (const Kept& one : kept) {
    const auto place = one.value < stripe_blocks_ ? std::nullopt : in_pool(one.value);
    const Buffer* bytes = one.value == kKeptZeros ? &zeros : &lost;
    if (place)
      bytes = &packs[*place / stripe_blocks_][static_cast<uint32_t>(*place % stripe_blocks_)];
    places.push_back(bytes);
  }
  TaskGroup reads(set_.runtime());
  for (auto& [stripe, blocks] : packs) reads.start(read_pack(stripe, blocks));
  co_await reads.join();
  Buffers contents;
  for (const Buffer* bytes : places) contents.push_back(*bytes);
  co_return contents;
}

}  // namespace nmraid
