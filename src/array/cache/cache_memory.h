#pragma once

#include <cstdint>
#include <vector>

#include "array/pool/api/progress.h"
#include "base/buffer.h"
#include "format/page.h"

namespace nmraid {

// The write cache's blocks, laid out so that the next process can take them over after a kill:
// a header, a descriptor for each cell, and the cells. A cell is filled before its descriptor names
// it, and a block that is written again gets a new cell, so every instant shows a valid state.
class CacheMemory {
 public:
  using Cell = uint32_t;

  struct Descriptor {
    // The order of writes, from 1; 0 for a free cell.
    uint64_t ticket = 0;
    uint64_t block : 63 = 0;
    uint64_t zeros : 1 = 0;
  };

  explicit CacheMemory(Buffer memory);

  // How far the members had come when blocks last left the cache. Release 1.0 leaves zeros.
  PoolProgress& progress() { return state().progress; }
  // Every block is in the intent log too, so a start that drops the cache loses nothing.
  void declare_logged() { state().all_logged = 1; }
  // Comes before each change that a client makes.
  void note_write();

  bool has_leftovers(const Uuid& array) const;
  bool belongs_to(const Uuid& array, uint64_t cache_id) const;
  // With `sign_late`, the memory belongs to nobody until its first write. So when this process has
  // found writes missing and dies before it has told anybody, the next finds them missing too.
  void format(const Uuid& array, uint64_t cache_id, bool sign_late);
  // The cells that the last process left in use, oldest first.
  std::vector<Cell> take_over();

  uint32_t capacity() const { return capacity_; }
  bool full() const { return free_.empty() && untouched_ == capacity_; }
  // Null bytes mean zeros. With a ticket of 0, the next process takes the cell for a free one.
  Cell store(uint64_t block, uint64_t ticket, const uint8_t* bytes);
  void release(Cell cell);

  const Descriptor& descriptor(Cell cell) const { return descriptors_[cell]; }
  // Empty for zeros.
  Buffer bytes(Cell cell) const;

 private:
  // In the header's page, behind the signature.
  struct State {
    PoolProgress progress;
    uint64_t all_logged = 0;
  };

  State& state() const;
  std::vector<uint8_t> header(const Uuid& array, uint64_t cache_id) const;
  void sign();

  Buffer memory_;
  uint32_t capacity_;
  Descriptor* descriptors_;
  size_t cells_offset_;
  // The last freed is used first, while it is still in the CPU's cache.
  std::vector<Cell> free_;
  Cell untouched_ = 0;
  std::vector<uint8_t> unwritten_header_;
};

}  // namespace nmraid
