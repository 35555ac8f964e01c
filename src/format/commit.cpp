#include "format/commit.h"

#include <algorithm>

#include "format/wire.h"

namespace nmraid {

template <typename Wire>
void fields(Wire& wire, LoggedBlock& logged) {
  wire(logged.block, logged.position);
}

template <typename Wire>
void fields(Wire& wire, StripeChange& change) {
  wire(change.stripe, change.slot, change.table_hash, change.table, change.logged);
}

uint64_t encoded_size(const StripeChange& change, uint64_t logged, unsigned width) {
  const uint64_t group = change.patch() ? 0 : 25 + 6 * width;
  return 36 + 4 * change.table.checksums.size() + change.table.detached_bits.size() + 8 * logged +
         group;
}

Buffer encode_commit(const Uuid& array, uint64_t log_id, uint64_t position, const Commit& commit) {
  return seal_record({PageKind::commit, array, position, log_id + commit.number},
                     to_wire(commit.number, commit.groups, commit.changes));
}

std::optional<uint64_t> commit_of_page(const Buffer& block, const Uuid& array, uint64_t log_id,
                                       uint64_t position) {
  const auto header = open_page(block);
  if (!header || *header != PageHeader{PageKind::commit, array, position, header->tag}) return {};
  return header->tag - log_id;
}

std::optional<Commit> decode_commit(const Geometry& geometry, const Buffers& pages) {
  Commit commit;
  if (!from_wire(record_contents(pages), commit.number, commit.groups, commit.changes)) return {};
  for (const StripeChange& change : commit.changes) {
    const auto in_range = [&](const LoggedBlock& logged) {
      return logged.block < change.table.checksums.size() && logged.position < geometry.log_blocks;
    };
    if (change.stripe >= geometry.max_size() / geometry.stripe_size() ||
        !std::ranges::all_of(change.logged, in_range) ||
        (change.patch() && change.table.hash(change.stripe) != change.table_hash)) {
      return {};
    }
  }
  return commit;
}

}  // namespace nmraid
