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
Prefetcher::Stream& Prefetcher::stream_for(Readers& readers, uint64_t first_block) {
  for (Stream& stream : readers.streams) {
    if (first_block >= stream.end_block && first_block - stream.end_block <= kLargestSkip)
      return stream;
  }
  Stream& weakest = *std::ranges::min_element(readers.streams, {}, [&](const Stream& stream) {
    const bool live = stream.requests >= kRequestsOfAStream &&
                      readers.turn - stream.last_turn < kTurnsOfALiveStream;
    return std::pair(live, stream.last_turn);
  });
  return weakest = {};
}

void Prefetcher::note_read(Readers& readers, uint64_t first_block, uint64_t end_block,
                           uint64_t blocks) {
  Stream& stream = stream_for(readers, first_block);
  stream.end_block = end_block;
  stream.blocks += end_block - first_block;
  stream.last_turn = ++readers.turn;
  stream.requests = std::min(stream.requests + 1, kRequestsOfAStream);
  if (stream.requests == kRequestsOfAStream)
    read_ahead_of(readers.view, stream, first_block, blocks);
}

void Prefetcher::read_ahead_of(ViewId view, Stream& stream, uint64_t first_block, uint64_t blocks) {
  if (pool_.session()->in_memory()) return;
  follow_session();
  const uint64_t span = pool_.geometry().stripe_blocks;
  const uint64_t most = pool_.memory().read_ahead / (span * kBlockSize);
  const uint64_t ahead = std::min(stream.blocks * kAheadFactor, most * span);
  const uint64_t end = std::min(divide_up(stream.end_block + ahead, span), divide_up(blocks, span));
  // The request's own stripes come first, so that the members get all reads in order.
  stream.next_stripe = std::max(stream.next_stripe, first_block / span);

  const Duration now = pool_.runtime().now();
  std::erase_if(stripes_, [&](const auto& item) {
    const bool passed = item.first == Key(view, first_block / span - 1);
    return item.second->complete && (passed || now - item.second->last_use > kLongestKept);
  });
  for (; stream.next_stripe < end && std::max(stripes_.size(), reads_.running()) < most;
       ++stream.next_stripe) {
    std::shared_ptr<Fetched>& fetched = stripes_[{view, stream.next_stripe}];
    if (fetched) continue;
    fetched = std::make_shared<Fetched>();
    fetched->blocks.resize(std::min(span, blocks - stream.next_stripe * span));
    reads_.start(fetch({view, stream.next_stripe}, fetched));
  }
}

Task<> Prefetcher::fetch(Key key, std::shared_ptr<Fetched> fetched) {
  co_await table_.read_stripe(key.first, key.second, 0, fetched->blocks);
  fetched->complete = true;
  fetched->last_use = pool_.runtime().now();
  arrived_.notify();
}

// A write that comes during the wait is later than this read, so the older blocks will do.
Task<> Prefetcher::take(ViewId view, uint64_t stripe, uint32_t first, Buffers& contents) {
  const std::shared_ptr<Fetched> fetched = stripes_.at({view, stripe});
  const SessionRef session = pool_.session();
  while (!fetched->complete) co_await arrived_.wait();
  if (session != pool_.session()) co_return;
  const size_t end = std::min(first + contents.size(), fetched->blocks.size());
  const bool fresh = pool_.runtime().now() - fetched->last_use <= kLongestKept;
  for (size_t block = first; fresh && block < end; ++block)
    contents[block - first] = fetched->blocks[block];
  fetched->last_use = pool_.runtime().now();
  if (!fresh || end == fetched->blocks.size()) forget(view, stripe);
}

}  // namespace nmraid
