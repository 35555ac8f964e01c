#include "array/pool/stripes/stripe_encoder.h"

#include <algorithm>

#include "base/checksum.h"
#include "format/table.h"

namespace nmraid {
namespace {

// Gives a strip's blocks in `rows` one buffer, so that they leave in one piece.
Buffer allocate_strip(const StripeLayout& layout, uint32_t strip, const std::vector<uint32_t>& rows,
                      Buffers& blocks) {
  Buffer room = Buffer::allocate(rows.size() * layout.depth * kBlockSize);
  size_t next = 0;
  for (const uint32_t row : rows) {
    for (uint32_t i = 0; i < layout.depth; ++i) {
      blocks[layout.block_of(row, strip * layout.depth + i)] = block_at(room, next++);
    }
  }
  return room;
}

ElementSet given_elements(const Code& code, const PinnedStrips& pins) {
  ElementSet given(code.elements());
  std::fill_n(given.begin() + code.first_data_element(), code.data_elements(), true);
  for (const uint32_t strip : pins.kept) given[strip] = true;
  for (const uint32_t strip : pins.random) given[strip] = true;
  return given;
}

}  // namespace

PinnedStrips pin_strips(const Roster& roster, const Slot& slot) {
  PinnedStrips pins;
  const Shape& shape = slot.layout().shape;
  for (uint32_t strip = 0; strip < shape.width() && pins.kept.size() < shape.slack; ++strip) {
    if (!roster.online(slot.seat(strip))) pins.kept.push_back(strip);
  }
  for (uint32_t strip = 0; pins.kept.size() + pins.random.size() < shape.slack; ++strip) {
    if (std::ranges::count(pins.kept, strip) == 0) pins.random.push_back(strip);
  }
  return pins;
}

std::vector<uint32_t> rows_with_contents(const StripeLayout& layout, const PinnedStrips& pins,
                                         std::vector<uint32_t> rows, const Buffers& blocks) {
  const Code& code = *layout.code;
  const unsigned first = code.first_data_element();
  const unsigned end = first + code.data_elements();
  std::erase_if(rows, [&](uint32_t row) {
    const auto empty = [&](unsigned element) {
      return blocks[layout.block_of(row, element)].empty();
    };
    for (unsigned element = first; element < end; ++element) {
      if (!empty(element)) return false;
    }
    return std::ranges::all_of(pins.kept, empty);
  });
  return rows;
}

void fill_slack(Runtime& runtime, const StripeLayout& layout, const PinnedStrips& pins,
                const std::vector<uint32_t>& rows, Buffers& blocks) {
  for (const uint32_t strip : pins.random) {
    runtime.fill_random(allocate_strip(layout, strip, rows, blocks).span());
  }
}

void encode_rows(const StripeLayout& layout, const PinnedStrips& pins,
                 const std::vector<uint32_t>& rows, Buffers& blocks,
                 std::vector<uint32_t>& checksums) {
  if (rows.empty()) return;
  const Code& code = *layout.code;
  const ElementSet given = given_elements(code, pins);
  for (uint32_t strip = 0; strip < layout.width(); ++strip) {
    if (!given[strip * layout.depth]) allocate_strip(layout, strip, rows, blocks);
  }
  std::shared_ptr<const Plan> plan;
  if (!code.systematic()) {
    ElementSet others = given;
    others.flip();
    plan = code.plan(given, others);
  }
  uint8_t* const zeros = Buffer::shared_zeros(kBlockSize).data();
  const unsigned stored = code.stored_elements();
  std::vector<uint8_t*> pointers(code.elements());
  for (const uint32_t row : rows) {
    for (unsigned element = 0; element < pointers.size(); ++element) {
      const Buffer& block = blocks[layout.block_of(row, element)];
      pointers[element] = block.empty() ? zeros : block.data();
    }
    if (plan) {
      plan->run(pointers, kBlockSize);
    } else {
      code.encode(pointers, kBlockSize);
    }
    for (unsigned element = 0; element < stored; ++element) {
      const uint32_t block = layout.block_of(row, element);
      checksums[block] = blocks[block].empty() ? Table::kZero : block_checksum(pointers[element]);
    }
  }
}

}  // namespace nmraid
