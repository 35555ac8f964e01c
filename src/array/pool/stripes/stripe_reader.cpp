#include "array/pool/stripes/stripe_reader.h"

#include <algorithm>

#include "array/pool/stripes/stripe_fetch.h"

namespace nmraid {
namespace {

constexpr unsigned kAttemptsWithoutLock = 3;

// The parts of the strips that hold volume blocks `first` to `last`.
std::vector<StripImage> strips_holding(const Roster& roster, const Stripe& stripe, uint32_t first,
                                       uint32_t last) {
  const StripeLayout& layout = stripe.layout();
  if (first == 0 && last + 1 == layout.data_blocks) {
    return whole_strips(roster, stripe, layout.shape.data + layout.shape.slack);
  }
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

// Returns whether a block that was lost has come back.
bool update_lost_list(Store& store, uint64_t stripe, const std::vector<uint32_t>& blocks,
                      const Buffers& contents) {
  bool recovered = false;
  for (size_t i = 0; i < blocks.size(); ++i) {
    if (contents[i].empty()) {
      // What a halted array cannot read is only out of reach until its members return.
      if (!store.condition.halted()) store.damage.note_lost(store.range_of(stripe, blocks[i], 1));
    } else if (!store.damage.lost().empty()) {
      recovered = store.damage.note_whole(store.range_of(stripe, blocks[i], 1)) || recovered;
    }
  }
  return recovered;
}

// False when the stripe changed meanwhile in a way that may have spoilt the result.
Task<bool> try_reading(Store& store, const StripeRef& stripe, std::vector<StripImage> images,
                       const std::vector<uint32_t>& blocks, Buffers& contents, Urgency urgency) {
  StripeFetch fetch(store, stripe, std::move(images), urgency);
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
  if (!store.versions.current(stripe)) co_return false;
  const ByteRange range = store.range_of(stripe->number, blocks.front(), 1);
  // Reading a lost block again says nothing new about the members.
  if (complete || !store.damage.lost().overlaps(range)) fetch.count_errors();
  std::erase_if(to_repair, [&](uint32_t block) { return !fetch.has(block) && !complete; });
  // Where a lost block has come back, a rebuild may have had to skip others, parity too.
  if (update_lost_list(store, stripe->number, blocks, contents)) {
    to_repair = block_run(0, stripe->layout().stored_blocks());
  }
  store.damage.request_repair(stripe->number, to_repair);
  co_return true;
}

Task<Buffers> read_committed_blocks(Store& store, uint64_t number, std::vector<uint32_t> blocks,
                                    Urgency urgency) {
  std::optional<StripeGate::Lock> guard;
  for (unsigned attempt = 0;; ++attempt) {
    if (attempt == kAttemptsWithoutLock) guard.emplace(co_await store.gate.lock(number));
    ReadAhead ahead;
    StripeRef stripe = store.versions.cached(number);
    if (!stripe) {
      ahead.choose = [&](const Stripe& outline) {
        return strips_holding(store.roster, outline, blocks.front(), blocks.back());
      };
      stripe = co_await store.versions.get(number, &ahead, urgency);
    }
    Buffers contents(blocks.size());
    if (stripe && stripe->table) {
      const bool sound =
          co_await try_reading(store, stripe, std::move(ahead.images), blocks, contents, urgency);
      if (!sound) continue;
      co_return contents;
    }
    if (stripe && !stripe->entry.written()) {
      const Buffer zeros = Buffer::shared_zeros(Buffer::kMaxSharedZeros);
      for (size_t i = 0; i < contents.size(); ++i) {
        contents[i] = block_at(zeros, i % (zeros.size() / kBlockSize));
      }
    }
    update_lost_list(store, number, blocks, contents);
    co_return contents;
  }
}

Task<Buffers> read_through_log(Store& store, uint64_t number, std::vector<uint32_t> blocks,
                               Urgency urgency) {
  const uint64_t base = number * store.context.geometry().stripe_blocks;
  std::vector<uint64_t> logged;
  std::vector<uint32_t> others;
  for (const uint32_t block : blocks) {
    if (store.recovered.next_block(base + block) == base + block) {
      logged.push_back(base + block);
    } else {
      others.push_back(block);
    }
  }
  std::vector<IntentReader::Found> found = co_await store.recovered.read(std::move(logged));
  Buffers committed;
  if (!others.empty()) committed = co_await read_committed_blocks(store, number, others, urgency);
  Buffers contents;
  size_t next_found = 0;
  size_t next_other = 0;
  for (const uint32_t block : blocks) {
    const bool other = next_other < others.size() && others[next_other] == block;
    contents.push_back(std::move(other ? committed[next_other++] : found[next_found++].bytes));
  }
  co_return contents;
}

}  // namespace

Task<Buffers> read_volume_blocks(Store& store, uint64_t stripe, std::vector<uint32_t> blocks,
                                 Urgency urgency) {
  if (store.recovered.next_stripe(stripe) == stripe) {
    return read_through_log(store, stripe, std::move(blocks), urgency);
  }
  return read_committed_blocks(store, stripe, std::move(blocks), urgency);
}

Task<Buffers> recover_blocks(Store& store, StripeRef stripe, std::vector<StripImage> images,
                             std::vector<uint32_t> blocks) {
  Buffers contents;
  const bool sound =
      co_await try_reading(store, stripe, std::move(images), blocks, contents, Urgency::client);
  if (!sound) contents.clear();
  co_return contents;
}

}  // namespace nmraid
