#pragma once

#include <bit>
#include <map>
#include <memory>
#include <optional>
#include <set>
#include <vector>

#include "array/pool/api/reservations.h"
#include "array/pool/api/written_stripes.h"
#include "array/pool/members/roster.h"
#include "base/checksum.h"
#include "base/lru_cache.h"
#include "format/map_page.h"

namespace nmraid {

struct Leaf {
  uint64_t number = 0;
  LeafEntries entries{};

  MapEntry& entry(uint64_t stripe) { return entries[stripe % kLeafEntries]; }
};

using LeafRef = std::shared_ptr<Leaf>;

// Two sets of slots with the same sum of these are the same.
inline uint64_t digest_of(SlotId slot) {
  return slot == kNoSlot || slot == kLostSlot ? 0
                                              : hash64(std::bit_cast<std::array<uint8_t, 8>>(slot));
}

// From stripe numbers to slots. Directories stay in memory, at 50 KiB for a TiB, and leaves pass
// through a cache.
//
// Invariant: every seat that the manifest's map_homes give a page has it, unless its members have
// gaps. While other homes are wanted, changes go to all members, and the rest is copied.
class StripeMap {
 public:
  // A stored page: its block in the map area, and the reference that it must match.
  struct Page {
    uint64_t block;
    PageRef ref;
  };

  StripeMap(const Context& context, const Roster& roster, const Manifest& manifest,
            const Reservations& reservations)
      : context_(context),
        roster_(roster),
        manifest_(manifest),
        reservations_(reservations),
        leaves_(context.memory.metadata / 4),
        read_ended_(context.runtime) {}

  // A directory that cannot be read leaves all its leaves unreadable.
  Task<> load(const std::vector<MapRoot>& roots);

  // The leaf of `stripe`, which stays current for as long as it is held. Null when unreadable.
  Task<LeafRef> leaf(uint64_t stripe);
  // Stands in for an unreadable leaf, with its reserved stripes lost.
  LeafRef give_up_leaf(uint64_t stripe);
  void set(const LeafRef& leaf, uint64_t stripe, const MapEntry& entry);

  // The first stripe from `stripe` on that lies in a leaf with contents, or kAllStripes.
  uint64_t skip_empty_leaves(uint64_t stripe) const;
  // Up to `limit` written stripes in [cursor, end) that pass `filter`, looking at one leaf.
  // Advances the cursor, to `end` when nothing is left.
  using Filter = std::function<bool(uint64_t stripe, const MapEntry& entry)>;
  Task<Result<std::vector<uint64_t>>> next_written(uint64_t& cursor, uint64_t end, size_t limit,
                                                   const Filter* filter = nullptr);

  // Complete from when a start has scanned the leaves.
  WrittenStripes& written() { return written_; }
  // The sum of digest_of() over the slots that it names, from when a start has counted those.
  uint64_t digest() const { return digest_; }
  void set_digest(uint64_t digest) { digest_ = digest; }

  size_t changed_leaves() const { return leaves_.dirty_count(); }
  bool crowded() const { return leaves_.crowded(); }
  // Writes what has changed, to the sides that the last checkpoint does not use, without a flush.
  // Nothing may change meanwhile.
  Task<std::vector<MapRoot>> write_changes();

  // Stored pages, from the `cursor`th leaf on, directories included. Advances the cursor.
  std::vector<Page> next_pages(uint64_t& cursor, size_t limit) const;
  // From any member that has it; empty when none has.
  Task<Buffer> read_page(Page page);

  // Has the next checkpoint write the page at this block anew. False when it is not in memory.
  bool rewrite_from_memory(uint64_t block);

  // The homes that the seats, the shape and the reservations call for.
  MapHomes wanted_homes() const;
  bool wants_other_homes() const { return wanted_homes() != manifest_.map_homes; }
  // For next_pages(): how far the pages have been copied to these homes.
  uint64_t& cursor_toward(const MapHomes& homes);
  // How many more seats can go before a page may be lost.
  int margin() const;
  // Whether some page may lie only on seats that are absent or behind, now or `without` a member.
  bool out_of_reach(const Member* without = nullptr) const;

 private:
  struct Directory {
    PageRef ref = 0;
    DirectoryEntries leaves{};
    bool to_rewrite = false;
    std::vector<bool> in_use = std::vector<bool>(kDirectoryEntries);
  };

  PageRef leaf_ref(uint64_t number) const;
  Task<> write_pages(std::vector<std::pair<uint64_t, Buffer>> pages);

  const Context& context_;
  const Roster& roster_;
  const Manifest& manifest_;
  const Reservations& reservations_;
  WrittenStripes written_;
  uint64_t digest_ = 0;
  std::optional<MapHomes> moving_to_;
  uint64_t moved_to_ = 0;
  std::map<uint64_t, Directory> directories_;
  LruCache<Leaf> leaves_;
  std::set<uint64_t> being_read_;
  Signal read_ended_;
};

}  // namespace nmraid
