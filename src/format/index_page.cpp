#include "format/index_page.h"

#include <algorithm>

#include "base/result.h"
#include "format/wire.h"

namespace nmraid {

template <typename Wire>
void fields(Wire& wire, IndexEntry& entry) {
  wire(entry.key.high, entry.key.low, entry.value);
}

template <typename Wire>
void fields(Wire& wire, IndexHead& head) {
  wire(head.root, head.root_level, head.tree_pages, head.first_free, head.free_pages,
       head.next_page, head.next_kept, head.lost_pages, head.lost_blocks);
}

Buffer encode_index_page(const IndexOwner& owner, uint64_t number, const IndexPage& page) {
  require(number != 0 && page.entries.size() <= IndexPage::kMaxEntries,
          "a page of an index fits a block of its own");
  return seal_pages({PageKind::index, owner.array, number, owner.volume},
                    to_wire(page.level, page.entries));
}

std::optional<IndexPage> decode_index_page(const Buffer& block, const IndexOwner& owner,
                                           uint64_t number) {
  IndexPage page;
  if (number == 0 ||
      open_page(block) != PageHeader{PageKind::index, owner.array, number, owner.volume} ||
      !from_wire(page_payload(block), page.level, page.entries)) {
    return {};
  }
  const auto misplaced = [](const IndexEntry& a, const IndexEntry& b) { return a.key >= b.key; };
  const auto endless = [](const IndexEntry& entry) { return entry.key.low == UINT64_MAX; };
  const bool may_be_empty = page.level == 0 || page.level == IndexPage::kLost;
  if ((page.entries.empty() && !may_be_empty) || std::ranges::any_of(page.entries, endless) ||
      std::ranges::adjacent_find(page.entries, misplaced) != page.entries.end()) {
    return {};
  }
  return page;
}

Buffer encode_index_head(const IndexOwner& owner, const IndexHead& head) {
  return seal_pages({PageKind::index, owner.array, 0, owner.volume}, to_wire(head));
}

std::optional<IndexHead> decode_index_head(const Buffer& block, const IndexOwner& owner,
                                           uint64_t blocks) {
  IndexHead head;
  if (block.size() == kBlockSize && all_zeros(block.span())) return head;
  if (open_page(block) != PageHeader{PageKind::index, owner.array, 0, owner.volume} ||
      !from_wire(page_payload(block), head) || head.root_level >= IndexPage::kMaxDepth ||
      std::max({head.next_page, head.next_kept, head.free_pages, head.tree_pages}) > blocks) {
    return {};
  }
  return head;
}

}  // namespace nmraid
