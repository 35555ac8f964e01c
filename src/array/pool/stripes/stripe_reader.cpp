// A read has three steps:
//   1. Resolve: with no I/O, find a quick member that has each block at home. That works for nearly
//      every read of a stripe whose table is cached.
//   2. Run those requests, and check what they bring against the table.
//   3. Recover whatever that has not given, through StripeFetch, which starts from what was read.
//
// Invariant: what is returned matches the table of a version that was still current after the read.
// So a reader needs no lock. It takes one only if writers have overtaken it three times.

#include "array/pool/stripes/stripe_reader.h"

#include <algorithm>

#include "array/pool/stripes/absent_members.h"
#include "base/checksum.h"

namespace nmraid {

namespace {

constexpr unsigned kAttemptsWithoutLock = 3;

// The parts of the strips that hold data blocks `first` to `last`.
std::vector<StripImage> strips_holding(const Roster& roster, const Stripe& stripe, uint32_t first,
                                       uint32_t last) {
  const StripeLayout& layout = stripe.layout();
  if (first == 0 && last + 1 == layout.data_blocks) return strips_for_data(roster, stripe);
  std::vector<StripImage> images;
  if (!layout.code->systematic()) return images;
  for (uint32_t strip = layout.strip_of(first); strip <= layout.strip_of(last); ++strip) {
    const uint32_t base = strip * layout.height;
    const uint32_t begin = first <= base ? 0 : layout.table_blocks + first - base;
    const uint32_t end = layout.table_blocks + std::min(last + 1 - base, layout.height);
    if (auto member = roster.best_source(stripe.slot->seat(strip), stripe.number, stripe.entry)) {
      images.push_back({std::move(member), strip, begin, end - begin});
    }
  }
  return images;
}

bool lies_at_home(const Stripe& stripe, uint32_t first, uint32_t count) {
  if (!stripe.table || !stripe.in_redo_log.empty() || !stripe.layout().code->systematic())
    return false;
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

// Has no drives when some block needs more than one read of its home.
StripeReader::ReadPlan StripeReader::resolve(uint64_t number, uint32_t first,
                                             uint32_t count) const {
  ReadPlan plan{parts_.versions.cached(number)};
  if (!plan.stripe || !parts_.damage.lost().empty() || !lies_at_home(*plan.stripe, first, count))
    return plan;
  const StripeLayout& layout = plan.stripe->layout();
  plan.first_strip = layout.strip_of(first);
  plan.drives = drives_of(parts_.roster, *plan.stripe, plan.first_strip,
                          layout.strip_of(first + count - 1) + 1);
  return plan;
}

Task<Buffers> StripeReader::read_runs(uint64_t number, uint32_t first, uint32_t count) const {
  Runtime& runtime = parts_.context.runtime;
  const ReadPlan plan = resolve(number, first, count);
  if (plan.drives.empty()) co_return Buffers();
  const Stripe& stripe = *plan.stripe;
  const uint32_t height = stripe.layout().height;
  const auto start_of = [&](uint32_t run) {
    return std::clamp((plan.first_strip + run) * height, first, first + count);
  };

  Buffers runs(plan.drives.size());
  IoBatch batch(runtime, Urgency::client);
  for (uint32_t i = 0; i < runs.size(); ++i) {
    runs[i] = Buffer::allocate((start_of(i + 1) - start_of(i)) * kBlockSize);
    batch.read(*plan.drives[i], stripe.slot->home(start_of(i)), runs[i], Patience::give_up);
  }
  if (!batch.done()) co_await batch.wait();
  if (!parts_.versions.current(plan.stripe)) co_return Buffers();
  bool sound = batch.first_error() == 0;
  const auto verify = [&] { sound = sound && match(runs, &stripe.table->checksums[first]); };
  if (count >= kBlocksWorthAThread && runtime.threads() >= kThreadsToSpreadReads) {
    co_await offload(runtime, verify);
  } else {
    verify();
  }
  if (sound) co_return std::move(runs);

  std::vector<StripImage> images;
  for (uint32_t i = 0; i < runs.size(); ++i) {
    add_image(images, parts_.roster, stripe, plan.drives[i], start_of(i), runs[i], batch.error(i));
  }
  const std::vector<uint32_t> blocks = block_run(first, count);
  const bool current =
      co_await recover(plan.stripe, std::move(images), blocks, runs, Urgency::client);
  if (!current) runs.clear();
  co_return std::move(runs);
}

// A block that has come back stays listed until a repair has completed its stripe, since a rebuild
// may have had to skip others there, parity too. Returns whether such a repair is due.
bool StripeReader::update_lost_list(const Stripe* stripe, uint64_t number,
                                    const std::vector<uint32_t>& blocks,
                                    const Buffers& contents) const {
  const bool repairable = stripe != nullptr && stripe->table && !parts_.roster.sealed();
  bool due = false;
  for (size_t i = 0; i < blocks.size(); ++i) {
    if (!contents[i].empty() && parts_.damage.lost().empty()) continue;
    const ByteRange range = parts_.reservations.range_of(number, blocks[i], 1);
    if (contents[i].empty()) {
      // What a halted array cannot read is only out of reach until its members return.
      if (!parts_.condition.halted()) parts_.damage.note_lost(range);
    } else if (repairable) {
      due = due || parts_.damage.lost().overlaps(range);
    } else {
      parts_.damage.note_whole(range);
    }
  }
  return due;
}

// False when the stripe changed meanwhile in a way that may have spoilt the result.
Task<bool> StripeReader::recover(const StripeRef& stripe, std::vector<StripImage> images,
                                 const std::vector<uint32_t>& blocks, Buffers& contents,
                                 Urgency urgency) const {
  StripeFetch fetch = this->fetch(stripe, std::move(images), urgency);
  fetch.spread_work();
  const uint32_t base = stripe->layout().first_data_block();
  std::vector<uint32_t> wanted = blocks;
  for (uint32_t& block : wanted) block += base;
  contents = co_await fetch.contents(wanted);
  std::vector<uint32_t> to_repair = fetch.damaged();
  for (size_t i = 0; i < blocks.size(); ++i) {
    if (stripe->table->detached(blocks[i]) && !contents[i].empty()) to_repair.push_back(blocks[i]);
  }
  const bool complete = std::ranges::none_of(contents, &Buffer::empty);
  // What has overwritten its blocks since may have the same checksums.
  if (!parts_.versions.current(stripe)) co_return false;
  const ByteRange range = parts_.reservations.range_of(stripe->number, blocks.front(), 1);
  // Reading a lost block again says nothing new about the members.
  if (complete || !parts_.damage.lost().overlaps(range)) fetch.count_errors();
  std::erase_if(to_repair, [&](uint32_t block) { return !fetch.has(block) && !complete; });
  if (update_lost_list(stripe.get(), stripe->number, blocks, contents)) {
    to_repair = block_run(0, stripe->layout().stored_blocks());
  }
  parts_.damage.request_repair(stripe->number, to_repair);
  co_return true;
}

Task<Buffers> StripeReader::read_blocks(uint64_t number, std::vector<uint32_t> blocks,
                                        Urgency urgency, Locked locked) const {
  require(!blocks.empty() && blocks.back() < parts_.context.geometry().stripe_blocks,
          "a read stays within its stripe");
  std::optional<StripeGate::Lock> guard;
  for (unsigned attempt = 0;; ++attempt) {
    if (attempt == kAttemptsWithoutLock && locked == Locked::no)
      guard.emplace(co_await parts_.gate.lock(number));
    ReadAhead ahead;
    StripeRef stripe = parts_.versions.cached(number);
    if (!stripe) {
      ahead.choose = [&](const Stripe& outline) {
        return strips_holding(parts_.roster, outline, blocks.front(), blocks.back());
      };
      stripe = co_await parts_.versions.get(number, &ahead, urgency);
    }
    Buffers contents(blocks.size());
    if (stripe && stripe->table) {
      const bool sound =
          co_await recover(stripe, std::move(ahead.images), blocks, contents, urgency);
      if (!sound) continue;
      co_return contents;
    }
    if (stripe && !stripe->entry.written()) {
      const Buffer zeros = Buffer::shared_zeros(Buffer::kMaxSharedZeros);
      for (size_t i = 0; i < contents.size(); ++i) {
        contents[i] = block_at(zeros, i % (zeros.size() / kBlockSize));
      }
    }
    update_lost_list(stripe.get(), number, blocks, contents);
    co_return contents;
  }
}

Task<> StripeReader::check_patched_rows(uint64_t number) const {
  const StripeRef stripe = parts_.versions.cached(number);
  if (!stripe || awaited_members(parts_.roster, *stripe).empty()) co_return;
  const StripeLayout& layout = stripe->layout();
  std::vector<bool> patched(layout.rows());
  for (const RedoBlock& logged : stripe->in_redo_log) patched[layout.row_of(logged.block)] = true;
  std::vector<uint32_t> blocks = block_run(layout.first_data_block(), layout.data_blocks);
  std::erase_if(blocks, [&](uint32_t block) { return !patched[layout.row_of(block)]; });
  StripeFetch fetch = this->fetch(stripe);
  co_await fetch.get(blocks);
  for (const uint32_t block : blocks) {
    if (fetch.has(block) || parts_.condition.stopped()) continue;
    parts_.damage.note_lost(parts_.reservations.range_of(number, *layout.data_block_of(block), 1));
  }
  parts_.damage.request_repair(number, fetch.damaged());
}

}  // namespace nmraid
