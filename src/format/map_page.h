#pragma once

#include <array>
#include <cstdint>

#include "format/page.h"

// The map has three levels: roots in the manifest, directories, and leaves. Every page has two
// fixed places, its sides. A checkpoint writes to the side that the last one does not use.

namespace nmraid {

// A group's id times 2^20, plus the slot's index in it. Groups are numbered from 1.
using SlotId = uint64_t;

inline constexpr unsigned kSlotIndexBits = 20;
// A stored group id is below this, so the ids that follow it still fit a SlotId.
inline constexpr uint64_t kGroupIdLimit = uint64_t{1} << (63 - kSlotIndexBits);
inline constexpr SlotId kNoSlot = 0;
// The stripe was written, and nobody knows where.
inline constexpr SlotId kLostSlot = 1;

constexpr SlotId make_slot(uint64_t group, uint32_t index) {
  return group << kSlotIndexBits | index;
}
constexpr uint64_t group_of(SlotId slot) {
  return slot >> kSlotIndexBits;
}
constexpr uint32_t index_of(SlotId slot) {
  return static_cast<uint32_t>(slot & ((1U << kSlotIndexBits) - 1));
}

// Behind every stripe.
inline constexpr uint64_t kAllStripes = UINT64_MAX;

struct MapEntry {
  SlotId slot = kNoSlot;
  // The commit that last wrote the stripe.
  uint64_t commit = 0;
  uint64_t table_hash = 0;

  bool written() const { return slot != kNoSlot; }
  bool operator==(const MapEntry&) const = default;
};

// How a parent names a page: its hash with bit 1 set, and its side in bit 0. 0 is an empty page.
using PageRef = uint64_t;

inline constexpr uint64_t kLeafEntries = kPagePayloadSize / sizeof(MapEntry);
inline constexpr uint64_t kDirectoryEntries = kPagePayloadSize / sizeof(PageRef);

using LeafEntries = std::array<MapEntry, kLeafEntries>;
using DirectoryEntries = std::array<PageRef, kDirectoryEntries>;

constexpr unsigned side_of(PageRef ref) {
  return static_cast<unsigned>(ref & 1);
}
PageRef make_ref(const Buffer& page, unsigned side);

// Blocks from the start of the map area.
constexpr uint64_t directory_block(uint64_t directory, unsigned side) {
  return directory * (kDirectoryEntries + 1) * 2 + side;
}
constexpr uint64_t leaf_block(uint64_t leaf, unsigned side) {
  return (leaf + leaf / kDirectoryEntries + 1) * 2 + side;
}
uint64_t leaves_that_fit(uint64_t map_blocks);

Buffer encode_leaf(const Uuid& array, uint64_t number, const LeafEntries& entries);
Buffer encode_directory(const Uuid& array, uint64_t number, const DirectoryEntries& entries);
// These take pages that match their reference.
LeafEntries decode_leaf(const Buffer& page);
DirectoryEntries decode_directory(const Buffer& page);

// Whether `block` is the intact page that `ref` names.
bool matches_ref(const Buffer& block, PageRef ref);

}  // namespace nmraid
