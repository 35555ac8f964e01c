#include "array/pool/stripes/stripe_repair.h"

#include <algorithm>

#include "array/pool/stripes/stripe_reader.h"
#include "array/pool/stripes/stripe_transaction.h"
#include "base/checksum.h"

namespace nmraid {
namespace {

// How many of `blocks` the members now return intact.
Task<uint64_t> read_back(Store& store, uint64_t number, std::vector<uint32_t> blocks) {
  const StripeRef stripe = co_await store.versions.get(number);
  if (!stripe || !stripe->table) co_return 0;
  StripeFetch fetch(store, stripe);
  co_await fetch.read_stored(blocks);
  fetch.count_errors(MemberDamage::unrepairable);
  co_return blocks.size() - fetch.damaged().size();
}

Task<Result<uint64_t>> reattach(Store& store, StripeFetch& fetch) {
  const Stripe& stripe = fetch.stripe();
  std::vector<BlockWrite> found;
  for (uint32_t block = 0; block < stripe.layout().data_blocks; ++block) {
    if (!stripe.table->detached(block)) continue;
    Buffer bytes = co_await fetch.read_detached(block);
    if (!bytes.empty()) found.push_back({block, std::move(bytes)});
  }
  if (found.empty()) co_return 0;
  const StripeRef current = co_await store.versions.get(stripe.number);
  if (!current || !current->table) co_return 0;
  const uint64_t arrivals = store.roster.arrivals();
  const uint64_t departures = store.roster.departures();
  StripeFetch again(store, current);
  Patch patch = co_await prepare_patch(store, again, found);
  if (patch.incomplete) {
    const bool final = co_await all_members_answer(store, *current, arrivals);
    if (!final) co_return 0;
  }
  patch.departures = departures;
  const Status status = co_await commit_patch(store, *current, std::move(patch));
  if (!status) co_return status.error();
  for (const BlockWrite& write : found) {
    store.damage.note_whole(store.range_of(stripe.number, write.block, 1));
  }
  co_return found.size();
}

}  // namespace

Task<Result<uint64_t>> repair_blocks(Store& store, StripeFetch& fetch,
                                     std::vector<uint32_t> suspects) {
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
    const Status status = co_await commit_patch(store, stripe, std::move(patch));
    if (!status) co_return status.error();
    mended = co_await read_back(store, stripe.number, std::move(rewritten));
  }
  if (!stripe.table->any_detached()) co_return mended;
  const auto reattached = co_await reattach(store, fetch);
  if (!reattached) co_return reattached.error();
  co_return mended + *reattached;
}

Task<> review_losses(Store& store, StripeFetch& fetch) {
  const Stripe& stripe = fetch.stripe();
  const Buffers found = co_await fetch.data_contents();
  for (uint32_t block = 0; block < found.size() && !store.stopped(); ++block) {
    if (!found[block].empty()) {
      store.damage.note_whole(store.range_of(stripe.number, block, 1));
    } else {
      store.damage.note_lost(store.range_of(stripe.number, block, 1));
    }
  }
}

std::vector<MemberId> awaited_members(const Roster& roster, const Stripe& stripe) {
  std::vector<MemberId> ids;
  for (const Region& region : stripe.slot->group->regions) {
    for (const MemberRef& member : roster.members_of(region.seat)) {
      if (member->awaited_for(stripe.number)) ids.push_back(member->id);
    }
  }
  std::ranges::sort(ids);
  return ids;
}

Task<> check_patched_rows(Store& store, uint64_t number) {
  const StripeRef stripe = store.versions.cached(number);
  if (!stripe || awaited_members(store.roster, *stripe).empty()) co_return;
  const StripeLayout& layout = stripe->layout();
  std::vector<bool> patched(layout.rows());
  for (const RedoBlock& logged : stripe->in_redo_log) patched[layout.row_of(logged.block)] = true;
  std::vector<uint32_t> blocks = block_run(layout.first_data_block(), layout.data_blocks);
  std::erase_if(blocks, [&](uint32_t block) { return !patched[layout.row_of(block)]; });
  StripeFetch fetch(store, stripe);
  co_await fetch.get(blocks);
  for (const uint32_t block : blocks) {
    if (fetch.has(block) || store.stopped()) continue;
    store.damage.note_lost(store.range_of(number, *layout.data_block_of(block), 1));
  }
  store.damage.request_repair(number, fetch.damaged());
}

Task<bool> all_members_answer(Store& store, const Stripe& stripe, uint64_t arrivals) {
  std::vector<MemberRef> members;
  for (const Region& region : stripe.slot->group->regions) {
    std::ranges::copy(store.roster.members_of(region.seat), std::back_inserter(members));
  }
  for (const MemberRef& member : members) {
    const DriveRef drive = member->drive;
    const uint64_t probe = drive ? drive->running_probe() : 0;
    while (probe != 0 && drive->is_open() && drive->running_probe() == probe) {
      co_await sleep_for(store.context.runtime, std::chrono::milliseconds(10));
    }
  }
  if (store.roster.arrivals() != arrivals) co_return false;
  co_return awaited_members(store.roster, stripe).empty();
}

Task<> repair_stripe(Store& store, uint64_t number, std::vector<uint32_t> suspects) {
  const auto guard = co_await store.gate.lock(number);
  const StripeRef stripe = co_await store.versions.get(number);
  if (!stripe || !stripe->table) co_return;
  const StripeLayout& layout = stripe->layout();
  // The stripe may have moved to another shape since the read.
  std::erase_if(suspects, [&](uint32_t block) { return block >= layout.stored_blocks(); });
  const uint64_t rows = std::min<uint64_t>(suspects.size(), layout.rows());
  const auto memory =
      co_await store.gate.memory(number, rows * layout.code->elements() * 2 * kBlockSize);
  StripeFetch fetch(store, stripe);
  const auto mended = co_await repair_blocks(store, fetch, std::move(suspects));
  if (mended && *mended > 0) log_info("repaired {} blocks of stripe {}", *mended, number);
}

Task<std::optional<uint64_t>> recheck_next_loss(Store& store, uint64_t offset) {
  ByteRange range = store.damage.next_to_recheck(offset);
  if (range.length == 0) co_return std::nullopt;
  const uint64_t stripe_size = store.context.geometry().stripe_size();
  const uint64_t stripe = range.offset / stripe_size;
  uint64_t cursor = stripe;
  const auto written = co_await store.map.next_written(cursor, store.stripes(), 1);
  // A merged range can span terabytes that were never written.
  const uint64_t next = !written ? stripe : written->empty() ? cursor : written->front();
  if (next > stripe || stripe >= store.stripes()) {
    if (next > stripe) range.length = std::min(range.end(), next * stripe_size) - range.offset;
    store.damage.note_whole(range);
  } else {
    range.length = std::min(range.end(), (stripe + 1) * stripe_size) - range.offset;
    const auto first = static_cast<uint32_t>(range.offset % stripe_size / kBlockSize);
    const auto count = static_cast<uint32_t>(divide_up(range.length, kBlockSize));
    co_await read_volume_blocks(store, stripe, block_run(first, count), Urgency::background);
    if (auto repair = store.damage.take_repair(stripe)) {
      co_await repair_stripe(store, repair->stripe, std::move(repair->blocks));
    }
  }
  store.damage.note_rechecked(range);
  co_return range.end();
}

Task<bool> recheck_lost_blocks(Store& store) {
  for (std::optional<uint64_t> offset = 0; offset;) {
    if (!store.writable() || store.condition.closing()) co_return false;
    offset = co_await recheck_next_loss(store, *offset);
    co_await yield(store.context.runtime);
  }
  co_return true;
}

}  // namespace nmraid
