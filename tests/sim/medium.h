#pragma once

#include <array>
#include <cstdint>
#include <functional>
#include <memory>
#include <unordered_map>
#include <vector>

#include "base/buffer.h"
#include "base/size.h"
#include "sim/random.h"

namespace nmraid::sim {

enum class Damage : uint8_t { flipped_bit, garbage, zeros, bad_sector };

// The bytes of a disk, sparse, with the writes that no flush has covered yet. Copies are cheap.
class Medium {
 public:
  using WriteId = uint64_t;

  // False when the range has an unreadable sector.
  bool read(uint64_t offset, std::span<uint8_t> target) const;
  void write(uint64_t block, const uint8_t* bytes, WriteId id);
  void make_durable(const std::function<bool(WriteId)>& covered);
  // Keeps, drops, tears or garbles each write that is not durable.
  void lose_power(Random& random);
  // The worst that a power cut may do to them.
  void garble_unflushed(Random& random);
  void damage(uint64_t block, Damage how, Random& random);

  bool holds(uint64_t block) const { return find(block) != nullptr; }
  // Every block that was ever written.
  const std::vector<uint64_t>& blocks() const { return blocks_; }

 private:
  static constexpr size_t kSectorSize = 512;
  static constexpr unsigned kSectors = kBlockSize / kSectorSize;

  struct Contents {
    std::array<uint8_t, kBlockSize> bytes;
    uint8_t bad_sectors;
  };
  using Shared = std::shared_ptr<const Contents>;

  struct Cell {
    // Null for a block that was never written.
    Shared durable;
    std::vector<std::pair<WriteId, Shared>> unflushed;

    const Shared& newest() const { return unflushed.empty() ? durable : unflushed.back().second; }
  };

  // Neighbours are kept together, since they are mostly used together.
  static constexpr uint64_t kCellsInARun = 16;
  using Run = std::array<Cell, kCellsInARun>;

  static const Shared& uniform(uint8_t byte);
  static Shared contents_of(const uint8_t* bytes);
  static Shared damaged(const Shared& contents, Damage how, Random& random);
  static Shared torn(const Shared& before, const Shared& after, Random& random);
  const Cell* find(uint64_t block) const;
  Cell& cell(uint64_t block);

  std::unordered_map<uint64_t, Run> runs_;
  std::vector<uint64_t> blocks_;
  std::vector<uint64_t> dirty_;
};

}  // namespace nmraid::sim
