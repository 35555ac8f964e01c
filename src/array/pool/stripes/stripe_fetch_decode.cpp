// The part of StripeFetch that computes blocks which cannot be read.

#include <algorithm>

#include "array/pool/stripes/stripe_fetch.h"
#include "base/checksum.h"
#include "format/wire.h"
#include "nmraid/salvage.h"

namespace nmraid {

namespace {

constexpr unsigned kMostSalvagesWithoutStrips = 16;

// Where a row has several blocks on each strip, some of them may be found without the others. Then
// one more damaged strip can mislead the search, and hide what it finds while that strip's member
// is away. So it also tries without one strip, and without two.
void salvage_without_strips(const StripeLayout& layout, std::vector<Remnant>& remnants,
                            const ElementCheck& check) {
  const auto strip_of = [&](uint32_t strip) {
    return std::span(remnants).subspan(size_t{strip} * layout.depth, layout.depth);
  };
  const auto damaged = [&](uint32_t strip) {
    return std::ranges::any_of(
        strip_of(strip), [](const Remnant& it) { return !it.verified && it.sectors_read != 0; });
  };
  const std::vector<Remnant> as_read = remnants;
  unsigned tries = 0;
  for (uint32_t distance = 0; distance < layout.width(); ++distance) {
    for (uint32_t first = 0; first + distance < layout.width(); ++first) {
      if (!damaged(first) || !damaged(first + distance)) continue;
      if (++tries > kMostSalvagesWithoutStrips) return;
      for (const uint32_t strip : {first, first + distance}) {
        for (Remnant& remnant : strip_of(strip)) {
          if (!remnant.verified) remnant.sectors_read = 0;
        }
      }
      salvage_row(*layout.code, remnants, kBlockSize, check);
      for (size_t i = 0; i < remnants.size(); ++i)
        remnants[i].sectors_read = as_read[i].sectors_read;
    }
  }
}

uint64_t hash_of(const Stripe& stripe, uint32_t row, const std::vector<Remnant>& remnants) {
  std::vector<uint64_t> facts = {stripe.entry.slot, stripe.entry.table_hash, row};
  for (const Remnant& remnant : remnants) {
    facts.push_back(hash64({remnant.bytes, kBlockSize}));
    facts.push_back(remnant.verified ? UINT64_MAX : remnant.sectors_read);
  }
  return hash64(to_wire(facts));
}

}  // namespace

// Lists in `reads`, in order, what must be read for `wanted` and for the plans returned.
std::vector<StripeFetch::Decoding> StripeFetch::plan(const std::vector<uint32_t>& wanted,
                                                     Reach reach,
                                                     std::vector<uint32_t>& reads) const {
  std::vector<std::pair<uint32_t, uint32_t>> missing;
  reads.reserve(wanted.size());
  for (const uint32_t block : wanted) {
    if (available(block, reach)) {
      reads.push_back(block);
    } else {
      missing.emplace_back(layout_.row_of(block), layout_.element_of(block));
    }
  }
  std::vector<Decoding> decodings;
  if (missing.empty()) return decodings;
  std::ranges::sort(missing);
  const unsigned elements = layout_.code->elements();
  ElementSet known(elements);
  ElementSet targets(elements);
  for (auto next = missing.begin(); next != missing.end();) {
    const uint32_t row = next->first;
    targets.assign(elements, false);
    for (; next != missing.end() && next->first == row; ++next) targets[next->second] = true;
    for (unsigned element = 0; element < elements; ++element) {
      known[element] = available(layout_.block_of(row, element), reach);
    }
    auto formulas = layout_.code->plan(known, targets);
    for (const unsigned element : formulas->inputs()) {
      if (!has(layout_.block_of(row, element))) reads.push_back(layout_.block_of(row, element));
    }
    if (!formulas->outputs().empty()) decodings.push_back({row, std::move(formulas)});
  }
  std::ranges::sort(reads);
  reads.erase(std::unique(reads.begin(), reads.end()), reads.end());
  return decodings;
}

Task<> StripeFetch::decode(const std::vector<Decoding>& decodings) {
  const Runtime::Callback work = [&] { decode_here(decodings); };
  if (!spread_ || decodings.size() * layout_.code->elements() < kBlocksWorthAThread)
    co_return work();
  co_await offload(parts_.context.runtime, work);
}

void StripeFetch::decode_here(const std::vector<Decoding>& decodings) {
  // One buffer in the order of the blocks, so that neighbours stay neighbours in a reply.
  std::vector<uint32_t> outputs;
  for (const auto& [row, formulas] : decodings) {
    for (const unsigned element : formulas->outputs()) {
      outputs.push_back(layout_.block_of(row, element));
    }
  }
  std::ranges::sort(outputs);
  const Buffer room = Buffer::allocate(outputs.size() * kBlockSize);
  std::vector<uint8_t*> pointers(layout_.code->elements());
  for (const auto& [row, formulas] : decodings) {
    for (const unsigned element : formulas->inputs()) {
      pointers[element] = bytes(layout_.block_of(row, element)).data();
    }
    for (const unsigned element : formulas->outputs()) {
      const auto place = std::ranges::lower_bound(outputs, layout_.block_of(row, element));
      pointers[element] = room.data() + (place - outputs.begin()) * kBlockSize;
    }
    formulas->run(pointers, kBlockSize);
    for (const unsigned element : formulas->outputs()) {
      const uint32_t block = layout_.block_of(row, element);
      const bool stored = block < table_.checksums.size();
      const bool unknown = stored && table_.checksums[block] == Table::kUnknown;
      if (stored && !unknown && block_checksum(pointers[element]) != table_.checksums[block]) {
        continue;
      }
      Cell& state = cell(block);
      state.bytes = room.slice(pointers[element] - room.data(), kBlockSize);
      state.good = true;
      state.damaged = state.damaged || unknown;
    }
  }
}

// Returns which of the block's sectors it has put in `target`.
Task<uint8_t> StripeFetch::read_sectors(Source source, Buffer target) {
  const DriveRef drive = source.member->drive;
  if (!drive || drive->device().sector_size() >= kBlockSize) co_return 0;
  constexpr size_t kPiece = kBlockSize / kSalvageSectors;
  const size_t sector = drive->device().sector_size();
  const Buffer scratch = Buffer::allocate(kBlockSize);
  IoBatch batch(parts_.context.runtime, urgency_);
  for (size_t offset = 0; offset < kBlockSize; offset += sector) {
    batch.read_bytes(*drive, source.place * kBlockSize + offset, scratch.slice(offset, sector));
  }
  co_await batch.wait();
  unsigned mask = 0;
  for (size_t piece = 0; piece < kSalvageSectors; ++piece) {
    if (batch.error(piece * kPiece / sector) != 0) continue;
    std::copy_n(scratch.data() + piece * kPiece, kPiece, target.data() + piece * kPiece);
    mask |= 1U << piece;
  }
  co_return static_cast<uint8_t>(mask);
}

Task<> StripeFetch::salvage(uint32_t row) {
  const unsigned count = layout_.code->stored_elements();
  std::vector<uint32_t> blocks(count);
  for (unsigned element = 0; element < count; ++element) {
    blocks[element] = layout_.block_of(row, element);
  }
  for (std::vector<uint32_t> untried = blocks; !untried.empty();) {
    std::erase_if(untried,
                  [&](uint32_t block) { return has(block) || !available(block, Reach::anywhere); });
    co_await read(untried, Reach::anywhere);
  }
  Buffers room(count);
  std::vector<Remnant> remnants(count);
  bool any_piece = false;
  static const uint32_t kOfZeros = block_checksum(Buffer::shared_zeros(kBlockSize).data());
  for (unsigned element = 0; element < count; ++element) {
    if (has(blocks[element])) {
      remnants[element] = {bytes(blocks[element]).data(), 0xff, true};
      continue;
    }
    const Cell state = cell(blocks[element]);
    room[element] = Buffer::zeroed(kBlockSize);
    remnants[element].bytes = room[element].data();
    if (table_.checksums[blocks[element]] == kOfZeros) {
      // Damage often leaves zeros, so a search would find this block only by chance.
      remnants[element] = {room[element].data(), 0xff, true};
    } else if (state.unreadable.member) {
      remnants[element].sectors_read = co_await read_sectors(state.unreadable, room[element]);
    } else if (!state.bytes.empty()) {
      std::copy_n(state.bytes.data(), kBlockSize, room[element].data());
      remnants[element].sectors_read = 0xff;
    }
    any_piece = any_piece || remnants[element].sectors_read != 0;
  }
  if (!any_piece) co_return;
  const ElementCheck check = [&](unsigned element, const uint8_t* contents) {
    return block_checksum(contents) == table_.checksums[blocks[element]];
  };
  // In a wide xor row the search can take a second, and each read of a lost block comes here.
  if (const uint64_t input = hash_of(*stripe_, row, remnants);
      !parts_.damage.beyond_salvage(input)) {
    const auto verified = [&] { return std::ranges::count_if(remnants, &Remnant::verified); };
    const auto before = verified();
    salvage_row(*layout_.code, remnants, kBlockSize, check);
    if (layout_.depth > 1) salvage_without_strips(layout_, remnants, check);
    if (verified() == before) parts_.damage.note_beyond_salvage(input);
  }
  for (unsigned element = 0; element < count; ++element) {
    if (room[element].empty() || !remnants[element].verified) continue;
    cell(blocks[element]).bytes = room[element];
    cell(blocks[element]).good = true;
  }
}

}  // namespace nmraid
