#pragma once

#include <array>
#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "base/buffer.h"
#include "base/size.h"

// All metadata is stored in pages: blocks that say what they are, and carry their own hash.

namespace nmraid {

using Uuid = std::array<uint8_t, 16>;

std::string to_string(const Uuid& uuid);

enum class PageKind : uint32_t {
  label = 1,
  epoch_claim,
  manifest,
  commit,
  directory,
  leaf,
  table,
  intent,
  catalog,
  index,
  backlog
};

inline constexpr size_t kPageHeaderSize = 48;
inline constexpr size_t kPagePayloadSize = kBlockSize - kPageHeaderSize;

// What `number` and `tag` mean depends on the kind.
struct PageHeader {
  PageKind kind = PageKind::label;
  Uuid array{};
  uint64_t number = 0;
  uint64_t tag = 0;

  bool operator==(const PageHeader&) const = default;
};

// Cuts `payload` into pages, at least one, numbered upwards from `first.number`.
Buffer seal_pages(PageHeader first, Bytes payload);

// The header of a block that is an intact page.
std::optional<PageHeader> open_page(const Buffer& block);
uint64_t page_hash(const Buffer& page);
Bytes page_payload(const Buffer& page);
std::vector<uint8_t> joined_payloads(const Buffers& pages);

inline Buffer block_at(const Buffer& blocks, size_t index) {
  return blocks.slice(index * kBlockSize, kBlockSize);
}

// A record is a payload of any length that begins with that length, as 32 bits.
Buffer seal_record(PageHeader first, const std::vector<uint8_t>& contents);
uint64_t record_pages(uint64_t content_size);
uint64_t record_pages(const Buffer& first_page);
// Takes exactly the record's pages.
std::vector<uint8_t> record_contents(const Buffers& pages);

}  // namespace nmraid
