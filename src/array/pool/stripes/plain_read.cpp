#include "array/pool/stripes/plain_read.h"

#include <algorithm>
#include <span>

#include "array/pool/stripes/stripe_fetch.h"
#include "array/pool/stripes/stripe_reader.h"
#include "base/checksum.h"

namespace nmraid {

namespace {

bool lies_plainly_at_home(const Stripe& stripe, uint32_t first, uint32_t count) {
  if (!stripe.table || !stripe.in_redo_log.empty() || !stripe.layout().code->systematic()) return false;
  for (uint32_t block = first; block < first + count; ++block) {
    if (stripe.table->checksums[block] == Table::kZero || stripe.table->detached(block))
      return false;
  }
  return true;
}

bool match(const Buffers& runs, const uint32_t* checksums) {
  for (const Buffer& run : runs) {
    for (size_t at = 0; at < run.size(); at += kBlockSize) {
      if (block_checksum(run.data() + at) != *checksums++) return false;
    }
  }
  return true;
}

}  // namespace

Task<Buffers> read_plainly(Store& store, uint64_t number, uint32_t first, uint32_t count) {
  const StripeRef stripe = store.versions.cached(number);
  if (!stripe || !store.recovered.empty() || !store.damage.lost().empty() ||
      !lies_plainly_at_home(*stripe, first, count)) {
    co_return Buffers();
  }
  const StripeLayout& layout = stripe->layout();
  const uint32_t first_strip = layout.strip_of(first);
  const uint32_t last_strip = layout.strip_of(first + count - 1);
  const PooledVector<DriveRef> drives =
      drives_of(store.roster, *stripe, first_strip, last_strip + 1);
  if (drives.empty()) co_return Buffers();
  Runtime& runtime = store.context.runtime;
  Buffers runs(drives.size());
  IoBatch batch(runtime, Urgency::client);
  for (uint32_t block = first, i = 0; i < drives.size(); ++i) {
    const uint32_t end = std::min(first + count, (first_strip + i + 1) * layout.height);
    runs[i] = Buffer::allocate((end - block) * kBlockSize);
    batch.read(*drives[i], stripe->slot->home(block), runs[i], Patience::give_up);
    block = end;
  }
  if (!batch.done()) co_await batch.wait();
  if (!store.versions.current(stripe)) co_return Buffers();
  bool sound = batch.first_error() == 0;
  const auto verify = [&] { sound = sound && match(runs, &stripe->table->checksums[first]); };
  if (count >= kBlocksWorthAThread && runtime.threads() >= kThreadsToSpreadReads) {
    co_await offload(runtime, verify);
  } else {
    verify();
  }
  if (sound) co_return std::move(runs);

  std::vector<StripImage> images;
  for (uint32_t i = 0; i < runs.size(); ++i) {
    const uint32_t block = std::max(first, (first_strip + i) * layout.height);
    add_image(images, store.roster, *stripe, drives[i], block, runs[i], batch.error(i));
  }
  co_return co_await recover_blocks(store, stripe, std::move(images), block_run(first, count));
}

}  // namespace nmraid
