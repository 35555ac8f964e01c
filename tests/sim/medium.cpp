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

Medium::Cell& Medium::cell(uint64_t block) {
  const auto [entry, added] = cells_.try_emplace(block);
  if (added) blocks_.push_back(block);
  return entry->second;
}

bool Medium::read(uint64_t offset, std::span<uint8_t> target) const {
  while (!target.empty()) {
    const size_t start = offset % kBlockSize;
    const size_t length = std::min(kBlockSize - start, target.size());
    const auto entry = cells_.find(offset / kBlockSize);
    const Contents& contents = *(entry == cells_.end() ? uniform(0) : entry->second.newest());
    const unsigned sectors = ((1U << length / kSectorSize) - 1) << start / kSectorSize;
    if ((contents.bad_sectors & sectors) != 0) return false;
    std::memmove(target.data(), &contents.bytes[start], length);
    offset += length;
    target = target.subspan(length);
  }
  return true;
}

void Medium::write(uint64_t block, const uint8_t* bytes, WriteId id) {
  Cell& target = cell(block);
  if (target.unflushed.empty()) dirty_.push_back(block);
  if (std::memcmp(bytes, bytes + 1, kBlockSize - 1) == 0) {
    target.unflushed.emplace_back(id, uniform(bytes[0]));
    return;
  }
  auto contents = std::make_shared_for_overwrite<Contents>();
  std::memcpy(contents->bytes.data(), bytes, kBlockSize);
  contents->bad_sectors = 0;
  target.unflushed.emplace_back(id, std::move(contents));
}

void Medium::make_durable(const std::function<bool(WriteId)>& covered) {
  std::erase_if(dirty_, [&](uint64_t block) {
    Cell& target = cell(block);
    auto& writes = target.unflushed;
    const auto last = std::find_if(writes.rbegin(), writes.rend(),
                                   [&](const auto& write) { return covered(write.first); });
    if (last != writes.rend()) {
      target.durable = last->second;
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
