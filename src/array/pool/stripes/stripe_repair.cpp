#include "array/pool/stripes/stripe_repair.h"

#include <algorithm>

#include "array/pool/stripes/absent_members.h"
#include "base/checksum.h"

namespace nmraid {

// How many of `blocks` the members now return intact.
Task<uint64_t> StripeRepair::read_back(uint64_t number, std::vector<uint32_t> blocks) const {
  const StripeRef stripe = co_await parts_.versions.get(number);
  if (!stripe || !stripe->table) co_return 0;
  StripeFetch fetch = parts_.reader.fetch(stripe);
  co_await fetch.read_stored(blocks);
  fetch.count_errors(MemberDamage::unrepairable);
  co_return blocks.size() - fetch.damaged().size();
}

Task<Result<uint64_t>> StripeRepair::reattach(StripeTransaction& change, StripeFetch& fetch) const {
  const Stripe& stripe = fetch.stripe();
  std::vector<BlockWrite> found;
  for (uint32_t block = 0; block < stripe.layout().data_blocks; ++block) {
    if (!stripe.table->detached(block)) continue;
    Buffer bytes = co_await fetch.read_detached(block);
    if (!bytes.empty()) found.push_back({block, std::move(bytes)});
  }
  if (found.empty()) co_return 0;
  const StripeRef current = co_await parts_.versions.get(stripe.number);
  if (!current || !current->table) co_return 0;
  const uint64_t arrivals = parts_.roster.arrivals();
  const uint64_t departures = parts_.roster.departures();
  StripeFetch again = parts_.reader.fetch(current);
  Patch patch = co_await prepare_patch(again, found);
  if (patch.incomplete) {
    const bool final =
        co_await all_members_answer(parts_.context.runtime, parts_.roster, *current, arrivals);
    if (!final) co_return 0;
  }
  patch.departures = departures;
  const Status status = co_await commit_patch(change, current, std::move(patch));
  if (!status) co_return status.error();
  for (const BlockWrite& write : found) {
    parts_.damage.note_whole(parts_.reservations.range_of(stripe.number, write.block, 1));
  }
  co_return found.size();
}

Task<Result<uint64_t>> StripeRepair::repair_blocks(StripeTransaction& change, StripeFetch& fetch,
                                                   std::vector<uint32_t> suspects) const {
  const Stripe& stripe = fetch.stripe();
  co_await fetch.read_stored(suspects);
  std::vector<uint32_t> wanted = fetch.damaged();
  std::erase_if(suspects,
                [&](uint32_t block) { return stripe.table->checksums[block] != Table::kUnknown; });
  std::ranges::copy(suspects, std::back_inserter(wanted));
  std::ranges::sort(wanted);
  wanted.erase(std::unique(wanted.begin(), wanted.end()), wanted.end());
  co_await fetch.get(std::move(wanted));

  Patch patch{*stripe.table, {}, {}};
  std::vector<uint32_t> rewritten;
  for (const uint32_t block : fetch.damaged()) {
    if (!fetch.has(block) || fetch.zero(block)) continue;
    patch.writes.push_back({block, fetch.bytes(block)});
    patch.table.checksums[block] = block_checksum(fetch.bytes(block).data());
    rewritten.push_back(block);
  }
  uint64_t mended = 0;
  if (!rewritten.empty()) {
    const Status status = co_await commit_patch(change, fetch.version(), std::move(patch));
    if (!status) co_return status.error();
    mended = co_await read_back(stripe.number, std::move(rewritten));
  }
  if (!stripe.table->any_detached()) co_return mended;
  const auto reattached = co_await reattach(change, fetch);
  if (!reattached) co_return reattached.error();
  co_return mended + *reattached;
}

Task<> StripeRepair::review_losses(StripeFetch& fetch) const {
  const Stripe& stripe = fetch.stripe();
  const Buffers found = co_await fetch.data_contents();
  for (uint32_t block = 0; block < found.size() && !parts_.condition.stopped(); ++block) {
    if (!found[block].empty()) {
      parts_.damage.note_whole(parts_.reservations.range_of(stripe.number, block, 1));
    } else {
      parts_.damage.note_lost(parts_.reservations.range_of(stripe.number, block, 1));
    }
  }
}

Task<> StripeRepair::repair_stripe(uint64_t number, std::vector<uint32_t> suspects) const {
  StripeTransaction change = parts_.writer.begin();
  co_await change.add(number);
  const StripeRef stripe = co_await parts_.versions.get(number);
  if (!stripe || !stripe->table) co_return;
  const StripeLayout& layout = stripe->layout();
  // The stripe may have moved to another shape since the read.
  std::erase_if(suspects, [&](uint32_t block) { return block >= layout.stored_blocks(); });
  const bool has_losses = parts_.damage.lost().overlaps(parts_.reservations.range_of(number));
  if (has_losses) suspects = block_run(0, layout.stored_blocks());
  const uint64_t rows = std::min<uint64_t>(suspects.size(), layout.rows());
  co_await change.take_memory(rows * layout.code->elements() * 2 * kBlockSize);
  StripeFetch fetch = parts_.reader.fetch(stripe);
  // A rebuild may have passed over blocks that the outgoing member can give now.
  if (has_losses) fetch.doubt_shared_seats();
  const auto mended = co_await repair_blocks(change, fetch, suspects);
  if (!mended) co_return parts_.damage.request_repair(number, suspects);
  if (*mended > 0) log_info("repaired {} blocks of stripe {}", *mended, number);
  if (!has_losses) co_return;
  const StripeRef repaired = co_await parts_.versions.get(number);
  if (repaired == stripe) co_return co_await review_losses(fetch);
  if (!repaired || !repaired->table) co_return;
  StripeFetch again = parts_.reader.fetch(repaired);
  co_await review_losses(again);
}

Task<std::optional<uint64_t>> StripeRepair::recheck_next_loss(uint64_t offset) const {
  ByteRange range = parts_.damage.next_to_recheck(offset);
  if (range.length == 0) co_return std::nullopt;
  const uint64_t stripe_size = parts_.context.geometry().stripe_size();
  const uint64_t stripe = range.offset / stripe_size;
  uint64_t cursor = stripe;
  const auto written =
      co_await parts_.map.next_written(cursor, parts_.reservations.end_stripe(), 1);
  // A merged range can span terabytes that were never written.
  const uint64_t next = !written ? stripe : written->empty() ? cursor : written->front();
  if (next > stripe || stripe >= parts_.reservations.end_stripe()) {
    if (next > stripe) range.length = std::min(range.end(), next * stripe_size) - range.offset;
    parts_.damage.note_whole(range);
  } else {
    range.length = std::min(range.end(), (stripe + 1) * stripe_size) - range.offset;
    const auto first = static_cast<uint32_t>(range.offset % stripe_size / kBlockSize);
    const auto count = static_cast<uint32_t>(divide_up(range.length, kBlockSize));
    co_await parts_.reader.read_blocks(stripe, block_run(first, count), Urgency::background);
    if (auto repair = parts_.damage.take_repair(stripe)) {
      co_await repair_stripe(repair->stripe, std::move(repair->blocks));
    }
  }
  parts_.damage.note_rechecked(range);
  co_return range.end();
}

Task<bool> StripeRepair::recheck_lost_blocks() const {
  for (std::optional<uint64_t> offset = 0; offset;) {
    if (!parts_.condition.writable() || parts_.condition.closing()) co_return false;
    offset = co_await recheck_next_loss(*offset);
    if (offset && parts_.roster.out_of_space()) {
      co_await sleep_for(parts_.context.runtime, kPauseOfARepair);
      co_return false;
    }
    co_await yield(parts_.context.runtime);
  }
  co_return true;
}

Task<Status> commit_patch(StripeTransaction& change, StripeRef stripe, Patch patch) {
  change.patch(std::move(stripe), std::move(patch));
  const WriteOutcome outcome = co_await change.commit(nullptr);
  if (outcome.committed) co_return Status();
  co_return fail(outcome.obstacle == Obstacle::space ? Errc::no_space : Errc::io,
                 "a repair was not committed");
}

}  // namespace nmraid
