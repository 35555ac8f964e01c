#include "sim/medium.h"

#include <algorithm>
#include <cstring>

namespace nmraid::sim {

// Blocks of one repeated byte are shared, so that a test can stream gigabytes.
const Medium::Shared& Medium::uniform(uint8_t byte) {
  static std::array<Shared, 256> blocks;
  if (!blocks[byte]) {
    auto contents = std::make_shared<Contents>();
    contents->bytes.fill(byte);
    blocks[byte] = std::move(contents);
  }
  return blocks[byte];
}

// Metadata goes to one member after another, so a block is often the same as the last.
Medium::Shared Medium::contents_of(const uint8_t* bytes) {
  static Shared last = uniform(0);
  if (std::memcmp(bytes, last->bytes.data(), kBlockSize) == 0) return last;
  if (std::memcmp(bytes, bytes + 1, kBlockSize - 1) == 0) return uniform(bytes[0]);
  auto contents = std::make_shared_for_overwrite<Contents>();
  std::memmove(contents->bytes.data(), bytes, kBlockSize);
  contents->bad_sectors = 0;
  return last = std::move(contents);
}

const Medium::Cell* Medium::find(uint64_t block) const {
  const auto run = runs_.find(block / kCellsInARun);
  if (run == runs_.end()) return nullptr;
  const Cell& found = run->second[block % kCellsInARun];
  return found.durable ? &found : nullptr;
}

Medium::Cell& Medium::cell(uint64_t block) {
  Cell& found = runs_[block / kCellsInARun][block % kCellsInARun];
  if (!found.durable) {
    found.durable = uniform(0);
    blocks_.push_back(block);
  }
  return found;
}

bool Medium::read(uint64_t offset, std::span<uint8_t> target) const {
  while (!target.empty()) {
    const size_t start = offset % kBlockSize;
    const size_t length = std::min(kBlockSize - start, target.size());
    if (const Cell* found = find(offset / kBlockSize)) {
      const Contents& contents = *found->newest();
      const unsigned sectors = ((1U << length / kSectorSize) - 1) << start / kSectorSize;
      if ((contents.bad_sectors & sectors) != 0) return false;
      std::memmove(target.data(), &contents.bytes[start], length);
    } else {
      std::memset(target.data(), 0, length);
    }
    offset += length;
    target = target.subspan(length);
  }
  return true;
}

void Medium::write(uint64_t block, const uint8_t* bytes, WriteId id) {
  Cell& target = cell(block);
  if (target.unflushed.empty()) dirty_.push_back(block);
  target.unflushed.emplace_back(id, contents_of(bytes));
}

void Medium::make_durable(const std::function<bool(WriteId)>& covered) {
  std::erase_if(dirty_, [&](uint64_t block) {
    Cell& target = cell(block);
    auto& writes = target.unflushed;
    const auto last = std::find_if(writes.rbegin(), writes.rend(),
                                   [&](const auto& write) { return covered(write.first); });
    if (last != writes.rend()) {
      target.durable = std::move(last->second);
      writes.erase(writes.begin(), last.base());
    }
    return writes.empty();
  });
}

void Medium::lose_power(Random& random) {
  // Whole disks that keep all or nothing find other bugs than an even mix does.
  const auto kept = random.pick<unsigned>({0, 20, 50, 90, 100});
  const auto spoilt = random.pick<unsigned>({0, 0, 10, 50});
  for (const uint64_t block : dirty_) {
    Cell& target = cell(block);
    for (const auto& [id, contents] : target.unflushed) {
      if (!random.percent(spoilt)) {
        if (random.percent(kept)) target.durable = contents;
      } else if (random.percent(60)) {
        target.durable = torn(target.durable, contents, random);
      } else {
        const Damage how = random.percent(70) ? Damage::garbage : Damage::bad_sector;
        target.durable = damaged(contents, how, random);
      }
    }
    target.unflushed.clear();
  }
  dirty_.clear();
}

void Medium::garble_unflushed(Random& random) {
  for (const uint64_t block : dirty_) damage(block, Damage::garbage, random);
}

void Medium::damage(uint64_t block, Damage how, Random& random) {
  Cell& target = cell(block);
  target.durable = damaged(target.durable, how, random);
  for (auto& [id, contents] : target.unflushed) contents = damaged(contents, how, random);
}

Medium::Shared Medium::damaged(const Shared& contents, Damage how, Random& random) {
  if (how == Damage::zeros) return uniform(0);
  auto result = std::make_shared<Contents>(*contents);
  const uint64_t bit = random.below(kBlockSize * 8);
  if (how == Damage::garbage) {
    random.fill(result->bytes);
  } else if (how == Damage::flipped_bit) {
    result->bytes[bit / 8] ^= static_cast<uint8_t>(1U << bit % 8);
  } else {
    result->bad_sectors |= static_cast<uint8_t>(1U << bit % kSectors);
  }
  return result;
}

Medium::Shared Medium::torn(const Shared& before, const Shared& after, Random& random) {
  auto result = std::make_shared<Contents>(*before);
  for (unsigned sector = 0; sector < kSectors; ++sector) {
    if (random.percent(50)) continue;
    const size_t start = sector * kSectorSize;
    std::memcpy(&result->bytes[start], &after->bytes[start], kSectorSize);
  }
  return result;
}

}  // namespace nmraid::sim
