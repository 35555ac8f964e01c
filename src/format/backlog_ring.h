#pragma once

#include <optional>
#include <vector>

#include "format/catalog.h"

// The backlog is a ring of stripes. A position counts them without going round. Each spill adds a
// run: one stripe with a list, and then the listed blocks.

namespace nmraid {

// Where the ring lies: just below the catalog.
struct BacklogArea {
  explicit BacklogArea(const Geometry& geometry);

  uint64_t stripe_at(uint64_t position) const { return stripes.first + position % stripes.count; }
  ByteRange addresses() const {
    return {stripes.first * stripe_blocks * kBlockSize, stripes.count * stripe_blocks * kBlockSize};
  }

  uint64_t stripe_blocks;
  StripeRun stripes;
  // Of one list.
  uint64_t most_entries;
};

// From this stripe of the pool up to the next step's, the runs before a position no longer count.
struct BacklogStep {
  uint64_t first_stripe = 0;
  uint64_t revoked_before = 0;

  bool operator==(const BacklogStep&) const = default;
};

// What the manifest says of the backlog.
struct BacklogRecord {
  // The manifest has room for these in place of the members beyond kMostMembers.
  static constexpr size_t kMostSteps = 1792;
  static constexpr size_t kMostRuns = 192;
  static constexpr size_t kMostMembers = 160;

  // 0 while the ring is not in use.
  uint64_t id = 0;
  // The position of the oldest run.
  uint64_t tail = 0;
  // In order.
  std::vector<BacklogStep> steps{};
  // Positions whose list was unreadable, and has been given up.
  std::vector<StripeRun> abandoned{};

  bool open() const { return id != 0; }
  uint64_t revoked_before(uint64_t stripe) const;
  bool plausible(const Geometry& geometry) const;
  bool operator==(const BacklogRecord&) const = default;
};

// The blocks of the pool that one run has, each kind in order. All are writes of one era.
struct BacklogList {
  Era era = 0;
  // These follow the list's stripe.
  std::vector<uint64_t> stored{};
  // These take no room: blocks that were trimmed, and those that were written as zeros.
  std::vector<uint64_t> trimmed{}, zeroed{};

  // With the list's own.
  uint64_t stripes(uint64_t stripe_blocks) const {
    return 1 + divide_up(stored.size(), stripe_blocks);
  }
};

// The data blocks of a list's stripe: its pages from the front, and again from the back. Those in
// between are empty.
Buffers encode_backlog_list(const Uuid& array, const BacklogArea& area, uint64_t id,
                            uint64_t position, const BacklogList& list);
// Nothing unless each page is there at least once. An empty buffer is a block that is lost.
std::optional<BacklogList> decode_backlog_list(const Uuid& array, const BacklogArea& area,
                                               uint64_t id, uint64_t position,
                                               const Buffers& blocks);

}  // namespace nmraid
