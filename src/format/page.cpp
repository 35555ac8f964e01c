#include "format/page.h"

#include <algorithm>
#include <cstring>

#include "base/checksum.h"
#include "format/wire.h"

namespace nmraid {
namespace {

constexpr std::array<uint8_t, 4> kMagic = {'N', 'M', 'R', 'D'};
constexpr size_t kHashSize = sizeof(uint64_t);

uint64_t compute_hash(const Buffer& page) {
  return hash64(page.span().subspan(kHashSize));
}

}  // namespace

std::string to_string(const Uuid& uuid) {
  std::string text;
  for (size_t i = 0; i < uuid.size(); ++i) {
    if (i == 4 || i == 6 || i == 8 || i == 10) text += '-';
    text += fmt::format("{:02x}", uuid[i]);
  }
  return text;
}

Buffer seal_pages(PageHeader first, Bytes payload) {
  const size_t count = std::max<size_t>(1, divide_up(payload.size(), kPagePayloadSize));
  Buffer pages = Buffer::allocate(count * kBlockSize);
  for (size_t i = 0; i < count; ++i) {
    const Buffer page = block_at(pages, i);
    const Bytes part = payload.first(std::min(payload.size(), kPagePayloadSize));
    payload = payload.subspan(part.size());
    const auto header = to_wire(kMagic, first.kind, first.array, first.number + i, first.tag);
    uint8_t* end = std::ranges::copy(header, page.data() + kHashSize).out;
    end = std::copy_n(part.data(), part.size(), end);
    std::fill(end, page.data() + kBlockSize, 0);
    const uint64_t hash = compute_hash(page);
    std::memcpy(page.data(), &hash, kHashSize);
  }
  return pages;
}

std::optional<PageHeader> open_page(const Buffer& block) {
  if (block.size() != kBlockSize) return {};
  uint64_t hash = 0;
  std::array<uint8_t, 4> magic{};
  PageHeader header;
  from_wire(block.span(), hash, magic, header.kind, header.array, header.number, header.tag);
  if (magic != kMagic || hash != compute_hash(block)) return {};
  return header;
}

uint64_t page_hash(const Buffer& page) {
  uint64_t hash = 0;
  from_wire(page.span(), hash);
  return hash;
}

Bytes page_payload(const Buffer& page) {
  return page.span().subspan(kPageHeaderSize);
}

Buffer seal_record(PageHeader first, const std::vector<uint8_t>& contents) {
  return seal_pages(first, to_wire(contents));
}

uint64_t record_pages(uint64_t content_size) {
  return divide_up(content_size + sizeof(uint32_t), kPagePayloadSize);
}

uint64_t record_pages(const Buffer& first_page) {
  uint32_t size = 0;
  from_wire(page_payload(first_page), size);
  return record_pages(size);
}

std::vector<uint8_t> joined_payloads(const Buffers& pages) {
  std::vector<uint8_t> payload(pages.size() * kPagePayloadSize);
  uint8_t* end = payload.data();
  for (const Buffer& page : pages)
    end = std::copy_n(page_payload(page).data(), kPagePayloadSize, end);
  return payload;
}

std::vector<uint8_t> record_contents(const Buffers& pages) {
  std::vector<uint8_t> contents;
  from_wire(joined_payloads(pages), contents);
  return contents;
}

}  // namespace nmraid
