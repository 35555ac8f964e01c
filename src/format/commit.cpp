#include "format/commit.h"

#include <algorithm>

#include "format/wire.h"

namespace nmraid {

template <typename Wire>
void fields(Wire& wire, RedoBlock& logged) {
  wire(logged.block, logged.position);
}

template <typename Wire>
void fields(Wire& wire, StripeChange& change) {
  wire(change.stripe, change.slot, change.table_hash, change.table, change.in_redo_log);
}

template <typename Wire>
void fields(Wire& wire, NewChecksum& change) {
  wire(change.block, change.checksum);
}

namespace {

// Format 2 adds a list for each change, after all that format 1 has.
template <typename Wire, typename CommitType>
void commit_fields(Wire& wire, CommitType& commit, uint32_t format) {
  wire(commit.number, commit.groups, commit.changes);
  if (format == 1) return;
  for (auto& change : commit.changes) wire(change.changed);
}

}  // namespace

uint64_t encoded_size(const StripeChange& change, uint64_t logged, unsigned width) {
  const uint64_t group = change.patch() ? 0 : 25 + 6 * width;
  return 40 + 4 * change.table.checksums.size() + change.table.detached_bits.size() +
         8 * (logged + change.changed.size()) + group;
}

Buffer encode_commit(const Uuid& array, uint64_t log_id, uint64_t position, const Commit& commit,
                     uint32_t format) {
  WireWriter writer;
  commit_fields(writer, commit, format);
  return seal_record({PageKind::commit, array, position, log_id + commit.number}, writer.take());
}

std::optional<uint64_t> commit_of_page(const Buffer& block, const Uuid& array, uint64_t log_id,
                                       uint64_t position) {
  const auto header = open_page(block);
  if (!header || *header != PageHeader{PageKind::commit, array, position, header->tag}) return {};
  return header->tag - log_id;
}

std::optional<Commit> decode_commit(const Geometry& geometry, const Buffers& pages,
                                    uint32_t format) {
  Commit commit;
  const std::vector<uint8_t> contents = record_contents(pages);
  WireReader reader(contents);
  commit_fields(reader, commit, format);
  if (!reader.ok()) return {};
  for (const StripeChange& change : commit.changes) {
    const bool whole = !change.table.checksums.empty();
    const auto in_range = [&](const RedoBlock& logged) {
      return (!whole || logged.block < change.table.checksums.size()) && change.patch() &&
             logged.position < geometry.log_blocks;
    };
    if (change.stripe >= geometry.max_size() / geometry.stripe_size() ||
        !std::ranges::all_of(change.in_redo_log, in_range) ||
        (whole && change.table.hash(change.stripe) != change.table_hash)) {
      return {};
    }
  }
  return commit;
}

}  // namespace nmraid
