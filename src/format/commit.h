#pragma once

#include <cstdint>
#include <optional>
#include <vector>

#include "format/group.h"
#include "format/map_page.h"
#include "format/table.h"

namespace nmraid {

// New contents for a block of a stripe. Empty bytes mean zeros that are not stored.
struct BlockWrite {
  uint32_t block = 0;
  Buffer bytes;
};

// A block of a stripe, and its place in the log of the seat that holds it.
struct RedoBlock {
  uint32_t block = 0;
  uint32_t position = 0;
};

struct NewChecksum {
  uint32_t block = 0;
  uint32_t checksum = 0;
};

// A stripe's new state. With no slot it is discarded. With a table, or with changes to its table,
// it is patched where it lies. Otherwise it has been written whole, table included, to a slot that
// was free.
struct StripeChange {
  uint64_t stripe = 0;
  SlotId slot = kNoSlot;
  uint64_t table_hash = 0;
  Table table;
  std::vector<RedoBlock> in_redo_log;
  // Format 2 only. It names every logged block, even one that keeps its checksum.
  std::vector<NewChecksum> changed;

  bool patch() const { return !table.checksums.empty() || !changed.empty(); }
};

// A commit header. It is written only after all that it names is durable.
struct Commit {
  uint64_t number = 0;
  // Those of the newly filled slots, since the manifest may not know them yet.
  std::vector<GroupRecord> groups;
  std::vector<StripeChange> changes;
};

// At most what `change` adds to a header, with `logged` blocks and a group of `width`.
uint64_t encoded_size(const StripeChange& change, uint64_t logged, unsigned width);
inline constexpr uint64_t kEmptyCommitSize = 16;

// `position` counts pages from the start of the header area.
Buffer encode_commit(const Uuid& array, uint64_t log_id, uint64_t position, const Commit& commit,
                     uint32_t format);
// The number of the commit that `block` is a page of, when it belongs at this place of this log.
std::optional<uint64_t> commit_of_page(const Buffer& block, const Uuid& array, uint64_t log_id,
                                       uint64_t position);
std::optional<Commit> decode_commit(const Geometry& geometry, const Buffers& pages,
                                    uint32_t format);

}  // namespace nmraid
