#include "array/index/index_draft.h"

#include <algorithm>

namespace nmraid {

IndexPage& IndexDraft::change(const Step& step) {
  std::shared_ptr<IndexPage>& page = own_[step.number];
  if (!page) page = std::make_shared<IndexPage>(*step.page);
  return *page;
}

// Returns its first block.
uint64_t IndexDraft::open_stripe() {
  for (next_stripe_ = std::max(next_stripe_, volume_.first_free);;) {
    const StripeRun run = run_from(volume_.record.keep, next_stripe_);
    const uint64_t free = set_.session().written().next_unwritten(run.first, run.end());
    next_stripe_ += free - run.first;
    outgrew_keep_ = outgrew_keep_ || run.count == 0;
    if (free < run.end() || run.count == 0) return next_stripe_++ * stripe_blocks_;
  }
}

Task<uint64_t> IndexDraft::add_page(IndexPage contents) {
  uint64_t number = 0;
  if (head_.first_free != 0) {
    const PageRef free = co_await page(head_.first_free, IndexPage::kFree);
    const bool sound = free->level == IndexPage::kFree && head_.free_pages > 0;
    if (sound) number = head_.first_free;
    // The rest of a damaged list stays unused.
    head_.first_free = sound ? free->entries.front().value : 0;
    head_.free_pages = sound ? head_.free_pages - 1 : 0;
  }
  if (number == 0) {
    if (head_.next_page % stripe_blocks_ == 0) head_.next_page = open_stripe();
    number = head_.next_page++;
  }
  ++head_.tree_pages;
  own_[number] = std::make_shared<IndexPage>(std::move(contents));
  co_return number;
}

void IndexDraft::free_page(uint64_t number) {
  const IndexEntry next{{}, std::exchange(head_.first_free, number)};
  own_[number] = std::make_shared<IndexPage>(IndexPage{IndexPage::kFree, {next}});
  ++head_.free_pages;
  --head_.tree_pages;
}

Task<bool> IndexDraft::put(IndexKey key, uint64_t value, Growth growth) {
  IndexEntry entry{key, value};
  const Path path = co_await descend(key);
  if (!path.empty()) {
    const Step& leaf = path.back();
    const std::vector<IndexEntry>& entries = leaf.page->entries;
    if (leaf.page->level == IndexPage::kLost) co_return false;
    if (leaf.entry < entries.size() && entries[leaf.entry].key == key) {
      if (entries[leaf.entry].value != value) change(leaf).entries[leaf.entry].value = value;
      co_return true;
    }
  }
  const bool grows = path.empty() || path.back().page->entries.size() == IndexPage::kMaxEntries;
  if (grows && growth == Growth::forbidden) co_return false;

  for (auto step = path.rbegin(); step != path.rend(); ++step) {
    IndexPage& left = change(*step);
    left.entries.insert(left.entries.begin() + step->entry + (left.level == 0 ? 0 : 1), entry);
    if (left.entries.size() <= IndexPage::kMaxEntries) co_return true;
    const auto middle = left.entries.begin() + left.entries.size() / 2;
    IndexPage right{left.level, {middle, left.entries.end()}};
    left.entries.erase(middle, left.entries.end());
    entry.key = right.entries.front().key;
    if (right.level > 0) right.entries.front().key = {};
    entry.value = co_await add_page(std::move(right));
  }
  IndexPage root{0, {entry}};
  if (!path.empty()) root = {static_cast<uint8_t>(head_.root_level + 1), {{{}, head_.root}, entry}};
  head_.root_level = root.level;
  head_.root = co_await add_page(std::move(root));
  co_return true;
}

// Pages are freed when they are empty, and never merged.
Task<> IndexDraft::erase(IndexKey key) {
  const Path path = co_await descend(key);
  if (path.empty()) co_return;
  const std::vector<IndexEntry>& records = path.back().page->entries;
  if (path.back().entry >= records.size() || records[path.back().entry].key != key) co_return;
  for (auto step = path.rbegin(); step != path.rend(); ++step) {
    IndexPage& changed = change(*step);
    changed.entries.erase(changed.entries.begin() + step->entry);
    if (changed.level > 0 && !changed.entries.empty()) changed.entries.front().key = {};
    // A lost neighbour must not inherit the keys of a page that goes.
    if (!changed.entries.empty() || (changed.level == 0 && head_.lost_pages)) co_return;
    free_page(step->number);
  }
  head_.root = 0;
  head_.root_level = 0;
}

void IndexDraft::write(uint64_t block, Buffer bytes) {
  if (const std::optional<uint64_t> place = in_pool(block)) writes_.write(*place, std::move(bytes));
}

// As many blocks as a stripe has get a pack of their own, which is then written whole.
Task<> IndexDraft::keep(std::span<const OldBlock> blocks) {
  const auto stored = [](const OldBlock& old) { return !all_zeros(old.bytes.span()); };
  const bool whole = static_cast<uint64_t>(std::ranges::count_if(blocks, stored)) == stripe_blocks_;
  uint64_t own_pack = 0;
  uint64_t& next = whole ? own_pack : head_.next_kept;
  for (const OldBlock& old : blocks) {
    const bool recorded = co_await put(old.key, old.bytes.empty() ? kKeptLost : kKeptZeros);
    if (old.bytes.empty()) head_.lost_blocks = kept_lost_ = true;
    if (!recorded || !stored(old)) continue;
    if (next % stripe_blocks_ == 0) next = open_stripe();
    co_await put(old.key, next);
    ++packs_[next / stripe_blocks_];
    write(next++, old.bytes);
  }
}

Task<> IndexDraft::keep_slot(uint64_t home, std::span<const OldBlock> blocks) {
  const uint64_t pack = open_stripe();
  int64_t count = 0;
  for (uint64_t block = 0; block < stripe_blocks_; ++block) {
    const bool recorded = co_await put(blocks[block].key, pack + block);
    if (recorded) ++count;
  }
  const std::optional<uint64_t> place = in_pool(pack);
  if (count == 0 || !place) co_return;
  packs_[pack / stripe_blocks_] = count;
  writes_.hand_over(home, *place / stripe_blocks_);
}

Task<> IndexDraft::move_kept(std::span<const IndexEntry> records) {
  std::vector<Kept> places;
  places.reserve(records.size());
  for (const IndexEntry& record : records) places.push_back({0, record.value});
  const Buffers contents = co_await read(places);
  std::vector<OldBlock> moved;
  for (size_t i = 0; i < records.size(); ++i) {
    if (contents[i].empty()) continue;
    release(records[i].value);
    moved.push_back({records[i].key, contents[i]});
  }
  co_await keep(moved);
}

void IndexDraft::release(uint64_t value) {
  const std::optional<uint64_t> place = in_pool(value);
  if (value < stripe_blocks_ || !place) return;
  --packs_[value / stripe_blocks_];
  if (!set_.session().lost().overlaps({*place * kBlockSize, kBlockSize})) return;
  // Nobody reads it any more, so its loss is over. Zeros could free a pack whose other blocks are
  // zeros that records name.
  const Buffer filler = Buffer::zeroed(kBlockSize);
  filler.data()[0] = 1;
  write(value, filler);
}

// A pack whose count is lost stays until the whole keep goes.
Task<> IndexDraft::count_packs() {
  for (const auto& [stripe, change] : packs_) {
    const IndexKey key = IndexKey::pack(stripe);
    const Found found = co_await find(key);
    const int64_t count = static_cast<int64_t>(found.value) + change;
    if (found.unknown() || count < 0 || outgrew_keep_) continue;
    if (count > 0) {
      co_await put(key, count);
      continue;
    }
    co_await erase(key);
    writes_.discard(run_from(volume_.record.keep, stripe).first);
    if (head_.next_kept / stripe_blocks_ == stripe) head_.next_kept = 0;
  }
}

// What a read has missed is given up only when no absent member could bring it back.
Task<std::optional<Attempt>> IndexDraft::doubt_losses() {
  Session& session = set_.session();
  const std::set<uint64_t> stripes = unreadable_;
  for (const uint64_t stripe : stripes) {
    Attempt held{{.obstacle = Obstacle::member}};
    held.awaited = co_await session.awaited_for(stripe);
    if (!held.awaited.empty()) co_return held;
  }
  if (stripes.empty() || session.member_changes() == member_changes_) co_return std::nullopt;
  co_return Attempt{{.obstacle = Obstacle::departure}};
}

void IndexDraft::install() {
  for (const auto& [number, page] : own_) {
    if (const std::optional<uint64_t> place = in_pool(number))
      set_.pages().put(*place, page, kBlockSize, false);
  }
  const IndexHead before = volume_.head.value_or(IndexHead());
  if (before.lost_pages != head_.lost_pages || kept_lost_) set_.want_trace(true);
  volume_.head = head_;
  ++volume_.version;
  set_.ledger().update(volume_);
}

Task<Attempt> IndexDraft::commit(std::function<void()> on_durable) {
  co_await count_packs();
  if (const std::optional<Attempt> doubted = co_await doubt_losses()) co_return *doubted;
  if (outgrew_keep_) co_return Attempt{{.obstacle = Obstacle::room}};
  // A stripe that this commit frees lowers it again.
  const uint64_t first_free = volume_.first_free;
  volume_.first_free = std::max(first_free, next_stripe_);

  for (const auto& [number, page] : own_) {
    if (number != 0) write(number, encode_index_page(owner(), number, *page));
  }
  if (volume_.head != head_) write(0, encode_index_head(owner(), head_));
  const std::function<void()> installed = [&] {
    install();
    if (on_durable) on_durable();
  };
  const Attempt attempt = co_await writes_.commit(set_.session(), installed);
  if (!attempt.outcome.committed) volume_.first_free = first_free;
  co_return attempt;
}

}  // namespace nmraid
