#include "array/cache/sweep_pace.h"

#include <algorithm>

namespace nmraid {

namespace {

// A write that finds the cache full waits for one batch. So a batch is short, unless that would
// spend much of the time on commits.
constexpr Duration kShortestBatch = std::chrono::milliseconds(10);
constexpr Duration kLongestBatch = std::chrono::milliseconds(300);
constexpr int kBatchTimeInCommits = 64;
constexpr uint64_t kLeastBlocksOfABatch = 64;
constexpr uint64_t kLeastStripesOfABatch = 16;
constexpr uint64_t kMostStripesOfABatch = 512;
// Scattered blocks that the log has no room for must be able to go home in this time.
constexpr Duration kLongestDrain = std::chrono::milliseconds(2500);

}  // namespace

void SweepPace::record(Batch batch, Duration took) {
  stripes_.record(batch.stripes, took);
  blocks_.record(batch.blocks, took);
}

SweepPace::Batch SweepPace::next_batch() const {
  const Duration span = std::clamp(pool_.session()->commit_overhead() * kBatchTimeInCommits,
                                   kShortestBatch, kLongestBatch);
  return {std::clamp(stripes_.work_in(span), kLeastStripesOfABatch, kMostStripesOfABatch),
          std::max(kLeastBlocksOfABatch, blocks_.work_in(span))};
}

// With a full log, each flush would have to wait for a commit.
bool SweepPace::sweep_due() const {
  return fuller_than(0.75) ||
         cache_.kept_in_intent_log() > pool_.session()->intents().capacity() / 4 * 3;
}

bool SweepPace::fuller_than(double share) const {
  const auto above = [&](uint64_t count, uint64_t limit) {
    return static_cast<double>(count) >=
           share * static_cast<double>(std::min(limit, cache_.capacity()));
  };
  const uint64_t blocks = cache_.scattered_blocks();
  const bool too_slow =
      above(blocks, std::max(4 * stripe_blocks(), blocks_.work_in(kLongestDrain))) ||
      above(cache_.scattered_stripes(),
            std::max(4 * kLeastStripesOfABatch, stripes_.work_in(kLongestDrain)));
  if (!too_slow) return false;
  const uint64_t log = pool_.session()->intents().capacity();
  return above(blocks, log - std::min(log, stripe_blocks()));
}

}  // namespace nmraid
