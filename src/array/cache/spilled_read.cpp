#include "array/cache/spilled_read.h"

#include <algorithm>
#include <map>

namespace nmraid {

namespace {

constexpr size_t kRingReadsAtOnce = 48;

// From a block of one stripe of the ring to the place of its entry.
using WantedInRing = std::map<uint32_t, size_t>;

Task<> read_ring_stripe(Session& session, uint64_t position, const WantedInRing& wanted,
                        const SpilledBytes& deliver) {
  std::vector<uint32_t> blocks;
  blocks.reserve(wanted.size());
  for (const auto& [block, index] : wanted) blocks.push_back(block);
  Buffers found =
      co_await session.read_blocks(session.backlog().area().stripe_at(position), blocks);
  for (size_t i = 0; i < blocks.size(); ++i) deliver(wanted.at(blocks[i]), std::move(found[i]));
}

}  // namespace

Task<> read_entries(Runtime& runtime, Session& session, const std::vector<Backlog::Entry>& entries,
                    SpilledBytes deliver) {
  std::map<uint64_t, WantedInRing> by_position;
  for (size_t i = 0; i < entries.size(); ++i) {
    if (entries[i].kind == Backlog::Entry::Kind::stored)
      by_position[entries[i].position][entries[i].index] = i;
  }
  TaskGroup reads(runtime);
  for (const auto& [position, wanted] : by_position) {
    reads.start(read_ring_stripe(session, position, wanted, deliver));
    co_await reads.join(kRingReadsAtOnce);
  }
  co_await reads.join();
}

Task<std::vector<SpilledBlock>> read_spilled(Runtime& runtime, Session& session, uint64_t stripe,
                                             std::vector<uint32_t> blocks, Eras eras) {
  const Backlog& backlog = session.backlog();
  const uint64_t span = backlog.area().stripe_blocks;
  for (;;) {
    std::vector<Backlog::Entry> newest;
    for (const Backlog::Entry& entry : backlog.entries_of(stripe, eras)) {
      if (!std::ranges::binary_search(blocks, entry.block % span)) continue;
      if (!newest.empty() && newest.back().block == entry.block) newest.pop_back();
      newest.push_back(entry);
    }
    std::vector<SpilledBlock> found;
    found.reserve(newest.size());
    for (const Backlog::Entry& entry : newest)
      found.push_back(
          {static_cast<uint32_t>(entry.block % span), Buffer::shared_zeros(kBlockSize)});
    const SpilledBytes deliver = [&found](size_t index, Buffer bytes) {
      found[index].bytes = std::move(bytes);
    };
    co_await read_entries(runtime, session, newest, deliver);
    const auto freed = [&](const Backlog::Entry& entry) { return entry.position < backlog.tail(); };
    if (std::ranges::none_of(newest, freed)) co_return found;
  }
}

}  // namespace nmraid
