// A block moves from the write cache to its stripe, perhaps by way of the backlog, and after a
// power cut from the intent log to the write cache. A read looks in the cache, the backlog and the
// stripe. Until a start has taken in the whole log, it looks there in place of the cache, which may
// have only a block's older eras.
//
// Invariant: a block leaves the cache only after its commit. So what a read does not find here, the
// session has, or something newer.

#include "array/cache/cache.h"

#include <algorithm>

#include "array/cache/recovered_read.h"
#include "base/range_set.h"
#include "format/map_page.h"

namespace nmraid {

namespace {

constexpr size_t kDiscardsAtOnce = 256;

}  // namespace

Cache::Cache(Pool& pool, std::span<uint8_t> memory, Homing& homing, const BacklogOptions& options)
    : pool_(pool),
      blocks_(memory.empty() ? Buffer::allocate(pool.memory().write_cache)
                             : Buffer::borrow(memory.data(), memory.size()),
              pool.geometry().stripe_blocks),
      write_back_(pool, blocks_, homing, options),
      recovery_(pool, blocks_, write_back_, !memory.empty()),
      admission_(pool.runtime(), 1) {}

Task<> Cache::read_stripe(uint64_t first_block, Buffers& contents) {
  const uint64_t span = pool_.geometry().stripe_blocks;
  const uint64_t stripe = first_block / span;
  const auto first = static_cast<uint32_t>(first_block % span);
  for (unsigned attempt = 0; attempt < kHaltsToOutlast; ++attempt) {
    const SessionRef session = pool_.session();
    const bool through_log = !session->recovered().empty();
    if (!through_log) blocks_.copy_out(stripe, first, contents);
    std::vector<uint32_t> blocks;
    blocks.reserve(contents.size());
    for (uint32_t i = 0; i < contents.size(); ++i) {
      if (contents[i].empty()) blocks.push_back(first + i);
    }
    if (blocks.empty()) co_return;

    Buffers found = co_await read_uncached(pool_.runtime(), *session, stripe, blocks);
    const bool complete = std::ranges::none_of(found, &Buffer::empty);
    for (size_t i = 0; i < blocks.size(); ++i) contents[blocks[i] - first] = std::move(found[i]);
    // The log may have been overwritten since the cache took it in.
    if (!complete && through_log && session->recovered().empty()) continue;
    if (complete || !session->stopped()) co_return;
    bool replaced = session != pool_.session();
    if (session->halted()) replaced = co_await pool_.outlast(session);
    if (!replaced) co_return;
  }
}

Task<Result<uint64_t>> Cache::put(uint64_t first_block, uint64_t count, const uint8_t* bytes,
                                  Writer& writer) {
  const uint64_t all = count;
  const uint64_t span = pool_.geometry().stripe_blocks;
  const auto turn = co_await admission_.acquire();
  while (count > 0) {
    const bool whole = first_block % span == 0 && count >= span;
    const bool admitted =
        pool_.ready() ? write_back_.has_room(whole) : bytes == nullptr && write_back_.takes_zeros();
    if (!admitted) {
      waiting_since_ = pool_.runtime().now();
      const Status status = co_await write_back_.wait_for_room(whole);
      waiting_since_.reset();
      if (!status) co_return status.error();
    }
    const uint64_t stripe = first_block / span;
    if (!writer.admits(stripe, std::min(count, span - first_block % span), bytes == nullptr)) break;
    const uint64_t done = blocks_.put(first_block, count, bytes);
    writer.took(stripe);
    write_back_.wake();
    first_block += done;
    count -= done;
    if (bytes != nullptr) bytes += done * kBlockSize;
  }
  co_return all - count;
}

Task<Status> Cache::settle(const StripeRuns& runs) {
  for (const StripeRun run : runs) {
    const Status drained = co_await drain(run.first, run.end());
    if (!drained) co_return drained;
  }
  const Status writable = co_await pool_.wait_until_writable();
  const SessionRef session = pool_.session();
  if (!writable || (!session->intents().open() && session->intents().settled())) co_return writable;
  session->intents().request_renewal();
  co_return co_await session->save();
}

Task<Status> Cache::discard(uint64_t first_stripe, uint64_t end_stripe, const StripeNews& changed) {
  Status status;
  for (unsigned attempt = 0; attempt < kHaltsToOutlast; ++attempt) {
    status = co_await pool_.wait_until_writable();
    if (!status) break;
    status = co_await discard_in(pool_.session(), first_stripe, end_stripe, changed);
    if (status) break;
  }
  co_return status;
}

Task<> Cache::discard_stripe(SessionRef session, uint64_t stripe, const StripeNews& changed) {
  co_await write_back_.discard(std::move(session), stripe);
  changed(stripe);
}

// The cache and the backlog come first, since what leaves them meanwhile turns up in the map.
Task<Status> Cache::discard_in(SessionRef session, uint64_t first, uint64_t end,
                               const StripeNews& changed) {
  TaskGroup group(pool_.runtime());
  const PendingWrites pending(blocks_, session->backlog());
  for (uint64_t stripe = pending.next_stripe(first); stripe < end && session->writable();
       stripe = pending.next_stripe(stripe + 1)) {
    group.start(discard_stripe(session, stripe, changed));
    co_await group.join(kDiscardsAtOnce);
  }
  co_await group.join();
  for (uint64_t cursor = first; cursor < end && session->writable();) {
    const auto stripes = co_await session->next_written(cursor, end, kLeafEntries);
    if (!stripes) {
      session->halt(stripes.error().message);
      break;
    }
    for (const uint64_t stripe : *stripes) group.start(discard_stripe(session, stripe, changed));
    co_await group.join(kDiscardsAtOnce);
  }
  co_await group.join();
  if (pool_.stopping()) co_return fail(Errc::stopping, "the array is stopping");
  co_return session->outcome();
}

void Cache::describe(ArrayStatus& status) const {
  const Session& session = *pool_.session();
  const Backlog& backlog = session.backlog();
  status.backlog = backlog.count() * kBlockSize;
  status.pending += (blocks_.blocks() + session.recovered().count()) * kBlockSize +
                    std::max(status.backlog, backlog.open() ? kBlockSize : 0);
  status.cache_size = blocks_.capacity() * kBlockSize;
  status.cache_used = blocks_.blocks() * kBlockSize;
  status.intent_log_incomplete = session.recovered().incomplete() || backlog.incomplete();
}

RangeSet Cache::lost() const {
  const Session& session = *pool_.session();
  RangeSet lost = session.lost();
  const PendingWrites writes = pending();
  for (uint64_t stripe = 0; !lost.empty() && (stripe = writes.next_stripe(stripe)) != kAllStripes;
       ++stripe) {
    if (!lost.overlaps(session.reservations().range_of(stripe))) continue;
    for (const uint64_t block : writes.blocks_of(stripe))
      lost.erase({block * kBlockSize, kBlockSize});
  }
  const uint64_t span = pool_.geometry().stripe_blocks;
  for (const uint64_t block : session.backlog().blocks_at(session.lost())) {
    if (!blocks_.holds_any(block / span, static_cast<uint32_t>(block % span), 1))
      lost.insert({block * kBlockSize, kBlockSize});
  }
  return lost;
}

}  // namespace nmraid
