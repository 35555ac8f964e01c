#include "array/index/home_step.h"

#include <algorithm>
#include <numeric>

#include "array/index/view_reader.h"

// Invariants: a stripe takes its fills and its writes in the order of their eras. A block that the
// newest snapshot before a step reads from the home is kept by that step.

namespace nmraid {

namespace {

// Stands for a `filled` record that is lost.
constexpr Era kFillUnknown = kPresent;

std::vector<uint32_t> all_blocks_but(uint64_t count, const std::map<uint32_t, Buffer>& writes) {
  std::vector<uint32_t> blocks;
  for (uint32_t block = 0; block < count; ++block) {
    if (!writes.contains(block)) blocks.push_back(block);
  }
  return blocks;
}

}  // namespace

Task<Era> StepPlanner::filled(uint64_t stripe) const {
  if (volume_.record.bases.empty()) co_return 0;
  const IndexReader::Found found = co_await index_.find(IndexKey::filled(stripe));
  co_return found.unknown() ? kFillUnknown : found.value;
}

std::optional<BaseRecord> StepPlanner::next_base(Era filled, Era through) const {
  for (const BaseRecord& base : volume_.record.bases) {
    if (base.era > filled && base.era <= through) return base;
  }
  return {};
}

Task<> StepPlanner::plan_fill(HomeStep& step, Era through) const {
  const Era last = co_await filled(step.stripe);
  const std::optional<BaseRecord> base = next_base(last, through);
  const std::set<uint32_t> none_lost;
  if (base) co_await complete(step, base->era, base, none_lost);
}

Task<> StepPlanner::plan_write(HomeStep& step, Parcel& parcel) const {
  const Era last = co_await filled(step.stripe);
  if (set_.session().stopped()) co_return;
  const Era era = parcel.oldest_era();
  const std::optional<BaseRecord> base = next_base(last, era);
  step.takes_writes = !base || volume_.next_boundary(base->era) > era;
  Parcel::Step taken;
  if (step.takes_writes) {
    taken = parcel.freeze(volume_.next_boundary(era));
    // The intent log or the backlog has brought back writes that were committed before a fill.
    if (last != kFillUnknown && era < last) co_return;
    for (BlockWrite& write : taken.writes)
      step.writes.emplace_hint(step.writes.end(), write.block, std::move(write.bytes));
  }
  const Era changes_at = base ? base->era : era;
  co_await complete(step, changes_at, base, std::move(taken.lost));
}

// A rollback rewrites the blocks that its snapshot does not read from the home.
Task<> StepPlanner::add_fill(HomeStep& step, BaseRecord base, std::set<uint32_t>& lost) const {
  step.fills = base.era;
  std::vector<uint32_t> blocks = all_blocks_but(set_.stripe_blocks(), step.writes);
  std::erase_if(blocks, [&](uint32_t block) { return lost.contains(block); });
  if (blocks.empty()) co_return;
  Buffers contents;
  if (volume_.is_rollback(base)) {
    const std::vector<IndexReader::Kept> kept =
        co_await index_.kept_for(base.snapshot, step.stripe, blocks);
    contents = co_await index_.read(kept);
    blocks.clear();
    for (const IndexReader::Kept& one : kept) blocks.push_back(one.block);
  } else {
    ViewReader reader(set_, unreadable_);
    const View origin{set_.find(base.volume), base.snapshot};
    contents = co_await reader.read(origin, step.stripe, blocks);
  }
  const bool written = set_.session().written().has(step.home);
  for (size_t i = 0; i < blocks.size(); ++i) {
    if (contents[i].empty()) {
      lost.insert(blocks[i]);
    } else if (!all_zeros(contents[i].span())) {
      step.writes[blocks[i]] = contents[i];
    } else if (written) {
      step.writes[blocks[i]] = {};
    }
  }
}

Task<> StepPlanner::complete(HomeStep& step, Era era, std::optional<BaseRecord> base,
                             std::set<uint32_t> lost) const {
  if (base) co_await add_fill(step, *base, lost);
  step.changed.assign(lost.begin(), lost.end());
  for (const auto& [block, bytes] : step.writes) step.changed.push_back(block);
  std::ranges::sort(step.changed);
  step.mark = last_through(volume_.live_marks, era);
  if (const Era snapshot = last_through(volume_.snapshots, era))
    co_await find_what_to_keep(step, snapshot);
  if (!lost.empty()) co_await rewrite_others(step, lost);
}

Task<> StepPlanner::find_what_to_keep(HomeStep& step, Era snapshot) const {
  const std::vector<IndexReader::Kept> kept =
      co_await index_.kept_for(snapshot, step.stripe, step.changed);
  const uint64_t span = set_.stripe_blocks();
  for (const uint32_t block : step.changed) {
    if (!std::ranges::binary_search(kept, block, {}, &IndexReader::Kept::block))
      step.to_keep.push_back({IndexKey::kept(step.stripe * span + block, snapshot), {}});
  }
  step.hands_over = step.to_keep.size() == span && step.writes.size() == span &&
                    set_.session().may_hand_over(step.home);
  // A trim is to give room back, and a few blocks take less of it in a pack.
  const auto zeros = [](const auto& write) { return write.second.empty(); };
  if (step.hands_over && std::ranges::any_of(step.writes, zeros)) {
    const bool sparse = co_await set_.session().mostly_zeros(step.home);
    step.hands_over = !sparse;
  }
}

Task<> StepPlanner::read_old_blocks(HomeStep& step) const {
  step.hands_over = false;
  std::vector<IndexDraft::OldBlock> wanted = std::exchange(step.to_keep, {});
  if (wanted.empty()) co_return;
  std::vector<uint32_t> blocks;
  blocks.reserve(wanted.size());
  for (const IndexDraft::OldBlock& old : wanted)
    blocks.push_back(static_cast<uint32_t>(old.key.first() % set_.stripe_blocks()));
  const Buffers old = co_await index_.read_stripe(step.home, blocks);
  for (size_t i = 0; i < blocks.size(); ++i) {
    const auto write = step.writes.find(blocks[i]);
    const bool stays_zeros = write != step.writes.end() && write->second.empty() &&
                             !old[i].empty() && all_zeros(old[i].span());
    if (!stays_zeros) step.to_keep.push_back({wanted[i].key, old[i]});
  }
}

// The pool makes a block lost only by writing its stripe anew without it.
Task<> StepPlanner::rewrite_others(HomeStep& step, const std::set<uint32_t>& lost) const {
  step.others_lost = true;
  std::vector<uint32_t> blocks = all_blocks_but(set_.stripe_blocks(), step.writes);
  std::erase_if(blocks, [&](uint32_t block) { return lost.contains(block); });
  if (blocks.empty()) co_return;
  const Buffers present = co_await index_.read_stripe(step.home, blocks);
  for (size_t i = 0; i < blocks.size(); ++i) {
    if (!present[i].empty())
      step.writes[blocks[i]] = all_zeros(present[i].span()) ? Buffer() : present[i];
  }
}

Task<Need> StepPlanner::true_need(HomeStep step, std::vector<uint32_t> blocks, bool zeros) const {
  const Era last = co_await filled(step.stripe);
  if (next_base(last, kPresent))
    co_return set_.ledger().worst_need(volume_, step.home, blocks.size(), zeros);
  const bool written = set_.session().written().has(step.home);
  Need need{.homes = written || zeros ? 0U : 1U};
  const Era snapshot = volume_.coming_snapshot != kPresent
                           ? volume_.coming_snapshot
                           : last_through(volume_.snapshots, kPresent);
  if (snapshot == 0 || (zeros && !written)) co_return need;
  const std::vector<IndexReader::Kept> kept =
      co_await index_.kept_for(snapshot, step.stripe, blocks);
  const uint64_t fresh = blocks.size() - kept.size();
  need.kept_blocks = written ? fresh : 0;
  need.records = fresh == 0 ? 0 : 2 * fresh + 2;
  co_return need;
}

}  // namespace nmraid
