#pragma once

#include <optional>
#include <vector>

#include "format/era.h"
#include "format/page.h"

// A volume's index is a B-tree in its keep. Pages and kept blocks are named by their number among
// the keep's blocks, and blocks and stripes of the volume by their number in the volume.

namespace nmraid {

struct IndexKey {
  enum class Kind : uint8_t {
    kept = 1,  // Block, era of a snapshot: what the block held then. A place, or a value below.
    changed,   // Era of a mark, chunk: a bit for each block that was written after the mark.
    filled,    // Stripe: the era of the last base that has been written to it.
    pack,      // Stripe of the keep: how many of its blocks are in use.
  };
  static constexpr unsigned kKindShift = 56;
  static constexpr uint64_t kChunkBlocks = 64;

  static IndexKey of(Kind kind, uint64_t first, uint64_t second = 0) {
    return {uint64_t{static_cast<uint8_t>(kind)} << kKindShift | first, second};
  }
  static IndexKey kept(uint64_t block, Era snapshot) { return of(Kind::kept, block, snapshot); }
  static IndexKey changed(Era mark, uint64_t chunk) { return of(Kind::changed, mark, chunk); }
  static IndexKey filled(uint64_t stripe) { return of(Kind::filled, stripe); }
  static IndexKey pack(uint64_t stripe) { return of(Kind::pack, stripe); }
  static IndexKey end_of(Kind kind) { return of(kind, (uint64_t{1} << kKindShift) - 1); }

  uint64_t first() const { return high & ((uint64_t{1} << kKindShift) - 1); }
  uint64_t second() const { return low; }
  IndexKey next() const { return {high, low + 1}; }
  auto operator<=>(const IndexKey&) const = default;

  uint64_t high = 0;
  uint64_t low = 0;
};

// Values of a `kept` record that are no place.
inline constexpr uint64_t kKeptZeros = 0;
inline constexpr uint64_t kKeptLost = 1;

struct IndexEntry {
  IndexKey key;
  // In an inner page, the page with the keys from this one on. The first has all lower ones too.
  uint64_t value = 0;
};

struct IndexPage {
  static constexpr size_t kMaxEntries = (kPagePayloadSize - 5) / 24;
  // It stands in for a page that was lost. Nothing is known of its keys.
  static constexpr uint8_t kLost = 255;
  // It is unused. The value of its one entry is the next such page, or 0.
  static constexpr uint8_t kFree = 254;
  static constexpr uint8_t kMaxDepth = 12;

  // 0 for a leaf.
  uint8_t level = 0;
  std::vector<IndexEntry> entries{};
};

// Block 0 of a keep. An unwritten one stands for these defaults.
struct IndexHead {
  static constexpr uint64_t kLostRoot = UINT64_MAX;

  // 0 for an empty tree.
  uint64_t root = 0;
  uint8_t root_level = 0;
  uint64_t tree_pages = 0;
  uint64_t first_free = 0;
  uint64_t free_pages = 0;
  // The next unused blocks in the open stripes of pages and of kept blocks. At the start of a
  // stripe, none is open.
  uint64_t next_page = 1;
  uint64_t next_kept = 0;
  // Whether a page has been given up, and whether a block was kept as lost.
  bool lost_pages = false;
  bool lost_blocks = false;

  bool operator==(const IndexHead&) const = default;
};

// Whose pages these are.
struct IndexOwner {
  Uuid array{};
  uint32_t volume = 0;
};

Buffer encode_index_page(const IndexOwner& owner, uint64_t number, const IndexPage& page);
std::optional<IndexPage> decode_index_page(const Buffer& block, const IndexOwner& owner,
                                           uint64_t number);
Buffer encode_index_head(const IndexOwner& owner, const IndexHead& head);
// `blocks` is the size of the keep.
std::optional<IndexHead> decode_index_head(const Buffer& block, const IndexOwner& owner,
                                           uint64_t blocks);

}  // namespace nmraid
