#include "array/index/view_reader.h"

#include <algorithm>

#include "array/cache/spilled_read.h"

namespace nmraid {

class ViewReader::Wanted {
 public:
  explicit Wanted(const std::vector<uint32_t>& blocks)
      : all_(blocks), contents_(blocks.size()), found_(blocks.size()) {}

  std::vector<uint32_t> left() const {
    std::vector<uint32_t> blocks;
    for (size_t i = 0; i < all_.size(); ++i) {
      if (!found_[i]) blocks.push_back(all_[i]);
    }
    return blocks;
  }
  void give(uint32_t block, Buffer bytes) {
    const size_t index = std::ranges::lower_bound(all_, block) - all_.begin();
    contents_[index] = std::move(bytes);
    found_[index] = true;
  }
  // These are for all that are left.
  Buffers finish(Buffers rest) {
    const std::vector<uint32_t> blocks = left();
    for (size_t i = 0; i < rest.size(); ++i) give(blocks[i], std::move(rest[i]));
    return std::move(contents_);
  }

 private:
  const std::vector<uint32_t>& all_;
  Buffers contents_;
  std::vector<bool> found_;
};

Task<Buffers> ViewReader::read(View view, uint64_t stripe, std::vector<uint32_t> blocks) {
  const std::function<Task<Buffers>()> attempt = [&] { return try_read(view, stripe, blocks); };
  co_return co_await read_steadily(*view.volume, attempt);
}

Task<> ViewReader::take_uncommitted(uint64_t home, Eras eras, Wanted& wanted) {
  const std::vector<uint32_t> blocks = wanted.left();
  if (blocks.empty()) co_return;
  const RecoveredWrites& recovered = set_.session().recovered();
  // While a start takes the log in, the cache may have only a block's older eras.
  if (recovered.next_stripe(home) != home) {
    Buffers cached(blocks.back() - blocks.front() + 1);
    set_.cache().copy_out(home, blocks.front(), cached, eras);
    for (const uint32_t block : blocks) {
      Buffer& bytes = cached[block - blocks.front()];
      if (!bytes.empty()) wanted.give(block, std::move(bytes));
    }
    co_return;
  }
  std::vector<uint64_t> in_pool;
  in_pool.reserve(blocks.size());
  for (const uint32_t block : blocks) in_pool.push_back(home * set_.stripe_blocks() + block);
  std::vector<RecoveredWrites::Found> logged = co_await recovered.read(std::move(in_pool), eras);
  for (RecoveredWrites::Found& found : logged)
    wanted.give(static_cast<uint32_t>(found.block % set_.stripe_blocks()), std::move(found.bytes));
}

Task<> ViewReader::take_spilled(uint64_t home, Eras eras, Wanted& wanted) {
  std::vector<SpilledBlock> spilled =
      co_await read_spilled(set_.runtime(), set_.session(), home, wanted.left(), eras);
  for (SpilledBlock& found : spilled) wanted.give(found.block, std::move(found.bytes));
}

Task<Buffers> ViewReader::try_read(View view, uint64_t stripe,
                                   const std::vector<uint32_t>& blocks) {
  VolumeState& volume = *view.volume;
  const StripeRun home = run_from(volume.record.homes, stripe);
  if (home.count == 0) co_return Buffers(blocks.size(), Buffer::shared_zeros(kBlockSize));
  Wanted wanted(blocks);
  IndexReader index(set_, volume, unreadable_);
  co_await index.open();
  for (;;) {
    const BaseRecord* newest = volume.base_before(view.at);
    const BaseRecord base = newest == nullptr ? BaseRecord() : *newest;
    const Eras eras{base.era, view.at};
    co_await take_uncommitted(home.first, eras, wanted);
    if (set_.session().backlog().has(home.first)) co_await take_spilled(home.first, eras, wanted);
    if (wanted.left().empty()) co_return wanted.finish({});
    if (base.era == 0) break;
    const IndexReader::Found filled = co_await index.find(IndexKey::filled(stripe));
    if (filled.unknown()) co_return wanted.finish({});
    if (filled.value >= base.era) break;
    view.at = base.snapshot;
    if (volume.is_rollback(base)) continue;
    // An origin goes only after the base, which has then changed the version.
    view.volume = set_.find(base.volume);
    Buffers rest;
    if (view.volume) rest = co_await read(view, stripe, wanted.left());
    co_return wanted.finish(std::move(rest));
  }
  if (view.at != kPresent) {
    const std::vector<uint32_t> left = wanted.left();
    const std::vector<IndexReader::Kept> kept = co_await index.kept_for(view.at, stripe, left);
    Buffers old = co_await index.read(kept);
    for (size_t i = 0; i < kept.size(); ++i) wanted.give(kept[i].block, std::move(old[i]));
  }
  Buffers rest;
  if (!wanted.left().empty()) rest = co_await index.read_stripe(home.first, wanted.left());
  co_return wanted.finish(std::move(rest));
}

uint64_t ViewReader::next_home(const VolumeState& volume, uint64_t stripe, uint64_t end) const {
  const Session& session = set_.session();
  const PendingWrites pending = set_.pending();
  while (stripe < end) {
    const StripeRun run = run_from(volume.record.homes, stripe);
    if (run.count == 0) break;
    const uint64_t stop = run.first + std::min(run.count, end - stripe);
    uint64_t next = std::min(session.written().next_written(run.first, stop),
                             session.recovered().next_stripe(run.first));
    for (uint64_t home = run.first; (home = pending.next_stripe(home)) < next; ++home) {
      if (pending.holds_data(home)) next = home;
    }
    stripe += next - run.first;
    if (next < stop) return stripe;
  }
  return end;
}

Task<uint64_t> ViewReader::next_data(View view, uint64_t stripe, uint64_t end) {
  const std::function<Task<uint64_t>()> attempt = [&] { return try_next_data(view, stripe, end); };
  co_return co_await read_steadily(*view.volume, attempt);
}

// What leaves a home is kept first, so the homes come before the index.
Task<uint64_t> ViewReader::try_next_data(View view, uint64_t stripe, uint64_t end) {
  VolumeState& volume = *view.volume;
  const std::vector<BaseRecord> bases = volume.record.bases;
  uint64_t next = next_home(volume, stripe, end);
  const bool reads_kept =
      view.at != kPresent || (!bases.empty() && volume.is_rollback(bases.back()));
  if (next > stripe && reads_kept) {
    const uint64_t span = set_.stripe_blocks();
    IndexReader index(set_, volume, unreadable_);
    co_await index.open();
    const IndexReader::Found kept =
        co_await index.seek(IndexKey::kept(stripe * span, 0), IndexKey::kept(next * span, 0));
    if (kept.unknown()) next = stripe;
    if (kept.record()) next = kept.key.first() / span;
  }
  if (next > stripe && !bases.empty() && !volume.is_rollback(bases.front())) {
    const View origin{set_.find(bases.front().volume), bases.front().snapshot};
    if (origin.volume) next = co_await next_data(origin, stripe, next);
  }
  co_return next;
}

}  // namespace nmraid
