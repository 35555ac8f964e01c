#include "array/volume/prefetcher.h"

#include <algorithm>

namespace nmraid {

namespace {

// Small files lie in order too, with small gaps between them.
constexpr uint64_t kLargestSkip = 32;
constexpr unsigned kRequestsOfAStream = 4;
// A stream gets this many times what it has read so far.
constexpr uint64_t kAheadFactor = 4;
constexpr Duration kLongestKept = std::chrono::seconds(2);
constexpr uint64_t kTurnsOfALiveStream = 64;

}  // namespace

void Prefetcher::follow_session() {
  if (source_.lock() == pool_.session()) return;
  source_ = pool_.session();
  stripes_.clear();
}

// A read that continues none takes the place of one that is no stream yet, or no longer.
Prefetcher::Stream& Prefetcher::stream_for(uint64_t first_block) {
  for (Stream& stream : streams_) {
    if (first_block >= stream.end_block && first_block - stream.end_block <= kLargestSkip)
      return stream;
  }
  Stream& weakest = *std::ranges::min_element(streams_, {}, [&](const Stream& stream) {
    const bool live =
        stream.requests >= kRequestsOfAStream && turn_ - stream.last_turn < kTurnsOfALiveStream;
    return std::pair(live, stream.last_turn);
  });
  return weakest = {};
}

void Prefetcher::note_read(uint64_t first_block, uint64_t end_block) {
  Stream& stream = stream_for(first_block);
  stream.end_block = end_block;
  stream.blocks += end_block - first_block;
  stream.last_turn = ++turn_;
  stream.requests = std::min(stream.requests + 1, kRequestsOfAStream);
  if (stream.requests == kRequestsOfAStream) read_ahead_of(stream, first_block);
}

void Prefetcher::read_ahead_of(Stream& stream, uint64_t first_block) {
  const Session& session = *pool_.session();
  if (session.in_memory()) return;
  follow_session();
  const uint64_t span = pool_.geometry().stripe_blocks;
  const uint64_t most = pool_.memory().read_ahead / (span * kBlockSize);
  const uint64_t ahead = std::min(stream.blocks * kAheadFactor, most * span);
  const uint64_t end = std::min(divide_up(stream.end_block + ahead, span),
                                divide_up(room_.offset() + room_.size(), span * kBlockSize));
  // The request's own stripes come first, so that the members get all reads in order.
  stream.next_stripe = std::max(stream.next_stripe, first_block / span);

  const Duration now = pool_.runtime().now();
  std::erase_if(stripes_, [&](const auto& item) {
    const bool passed = item.first + 1 == first_block / span;
    return item.second->complete && (passed || now - item.second->last_use > kLongestKept);
  });
  for (; stream.next_stripe < end && std::max(stripes_.size(), reads_.running()) < most;
       ++stream.next_stripe) {
    std::shared_ptr<Fetched>& fetched = stripes_[stream.next_stripe];
    if (fetched) continue;
    fetched = std::make_shared<Fetched>();
    fetched->blocks.resize(session.reservations().usable_blocks(stream.next_stripe));
    reads_.start(fetch(stream.next_stripe, fetched));
  }
}

Task<> Prefetcher::fetch(uint64_t stripe, std::shared_ptr<Fetched> fetched) {
  co_await cache_.read_stripe(stripe * pool_.geometry().stripe_blocks, fetched->blocks);
  fetched->complete = true;
  fetched->last_use = pool_.runtime().now();
  arrived_.notify();
}

// A write that comes during the wait is later than this read, so the older blocks will do.
Task<> Prefetcher::take(uint64_t stripe, uint32_t first, Buffers& contents) {
  const std::shared_ptr<Fetched> fetched = stripes_.at(stripe);
  const SessionRef session = pool_.session();
  while (!fetched->complete) co_await arrived_.wait();
  if (session != pool_.session()) co_return;
  const size_t end = std::min(first + contents.size(), fetched->blocks.size());
  const bool fresh = pool_.runtime().now() - fetched->last_use <= kLongestKept;
  for (size_t block = first; fresh && block < end; ++block)
    contents[block - first] = fetched->blocks[block];
  fetched->last_use = pool_.runtime().now();
  if (!fresh || end == fetched->blocks.size()) forget(stripe);
}

}  // namespace nmraid
