#include "array/cache/sweep_pace.h"

#include <algorithm>

namespace nmraid {

namespace {

// A write that finds the cache full waits for one batch. So a batch is short, unless that would
// spend much of the time on commits.
constexpr Duration kShortestBatch = std::chrono::milliseconds(10);
constexpr Duration kLongestBatch = std::chrono::milliseconds(300);
constexpr int kBatchTimeInCommits = 64;
// A batch of the backlog is this many times as long, since it also costs a read in each run, and a
// manifest.
constexpr int kIdleBacklogBatch = 3;
constexpr int kBusyBacklogBatch = 2;
constexpr uint64_t kLeastBlocksOfABatch = 64;
constexpr uint64_t kLeastStripesOfABatch = 16;
constexpr uint64_t kMostStripesOfABatch = 512;
// A spill takes these in one commit. Smaller ones would soon use up the ring's runs.
constexpr uint64_t kLeastStripesBesideABacklog = 512;
// Each second. On faster members, a spill would cost more than denser sweeps gain.
constexpr uint64_t kMostStripesThatSeek = 2000;
// Scattered blocks that the log has no room for must be able to go home in this time.
constexpr Duration kLongestDrain = std::chrono::milliseconds(2500);

}  // namespace

void SweepPace::record(Sweep sweep, Batch batch, Duration took) {
  Paces& paces = sweep == Sweep::cache ? of_cache_ : of_backlog_;
  paces.stripes.record(batch.stripes, took);
  paces.blocks.record(batch.blocks, took);
  paces.measured = true;
}

SweepPace::Batch SweepPace::next_batch(Sweep sweep, bool clients_idle) const {
  const Paces& paces = sweep == Sweep::cache ? of_cache_ : of_backlog_;
  Duration span = std::clamp(pool_.session()->commit_overhead() * kBatchTimeInCommits,
                             kShortestBatch, kLongestBatch);
  if (sweep == Sweep::backlog) span *= clients_idle ? kIdleBacklogBatch : kBusyBacklogBatch;
  return {std::clamp(paces.stripes.work_in(span), kLeastStripesOfABatch, kMostStripesOfABatch),
          std::max(kLeastBlocksOfABatch, paces.blocks.work_in(span))};
}

bool SweepPace::slower_than(Duration drain) const {
  if (drain == Duration::zero()) return true;
  const Session& session = *pool_.session();
  // While there is a backlog, the cache is hardly ever swept alone.
  const Paces& paces = !session.backlog().empty() && of_backlog_.measured ? of_backlog_ : of_cache_;
  const bool seeks = paces.measured || !session.backlog().empty()
                         ? paces.stripes.work_in(std::chrono::seconds(1)) < kMostStripesThatSeek
                         : session.on_hard_disks();
  return seeks && !session.in_memory() && cache_.scattered_stripes() > paces.stripes.work_in(drain);
}

// With a full log, each flush would have to wait for a commit.
bool SweepPace::nears_limits(double share) const {
  return fuller_than(share) ||
         cache_.kept_in_intent_log() > pool_.session()->intents().capacity() / 4 * 3;
}

bool SweepPace::fuller_than(double share) const {
  const auto above = [&](uint64_t count, uint64_t limit) {
    return static_cast<double>(count) >=
           share * static_cast<double>(std::min(limit, cache_.room()));
  };
  const uint64_t blocks = cache_.scattered_blocks();
  const uint64_t least_stripes =
      pool_.session()->backlog().empty() ? 4 * kLeastStripesOfABatch : kLeastStripesBesideABacklog;
  const bool too_slow =
      above(blocks, std::max(4 * stripe_blocks(), of_cache_.blocks.work_in(kLongestDrain))) ||
      above(cache_.scattered_stripes(),
            std::max(least_stripes, of_cache_.stripes.work_in(kLongestDrain)));
  if (!too_slow) return false;
  const uint64_t log = pool_.session()->intents().capacity();
  return above(blocks, beyond(log, stripe_blocks()));
}

}  // namespace nmraid
