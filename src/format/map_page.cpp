#include "format/map_page.h"

#include <cstring>

#include "format/wire.h"

namespace nmraid {
namespace {

static_assert(sizeof(MapEntry) == 24, "an entry is stored as it lies in memory");

template <typename Entries>
Bytes bytes_of(const Entries& entries) {
  return {reinterpret_cast<const uint8_t*>(entries.data()), sizeof entries};
}

template <typename Entries>
Entries entries_of(const Buffer& page) {
  Entries entries;
  std::memcpy(static_cast<void*>(entries.data()), page_payload(page).data(), sizeof entries);
  return entries;
}

}  // namespace

PageRef make_ref(const Buffer& page, unsigned side) {
  return (page_hash(page) & ~uint64_t{1}) | 2 | side;
}

bool matches_ref(const Buffer& block, PageRef ref) {
  return open_page(block) && make_ref(block, side_of(ref)) == ref;
}

uint64_t leaves_that_fit(uint64_t map_blocks) {
  const uint64_t pages = map_blocks / 2;
  return pages - divide_up(pages, kDirectoryEntries + 1);
}

Buffer encode_leaf(const Uuid& array, uint64_t number, const LeafEntries& entries) {
  return seal_pages({PageKind::leaf, array, number}, bytes_of(entries));
}

Buffer encode_directory(const Uuid& array, uint64_t number, const DirectoryEntries& entries) {
  return seal_pages({PageKind::directory, array, number}, bytes_of(entries));
}

LeafEntries decode_leaf(const Buffer& page) {
  return entries_of<LeafEntries>(page);
}

DirectoryEntries decode_directory(const Buffer& page) {
  return entries_of<DirectoryEntries>(page);
}

}  // namespace nmraid
