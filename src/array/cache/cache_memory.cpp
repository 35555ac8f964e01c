#include "array/cache/cache_memory.h"

#include <algorithm>
#include <atomic>

#include "format/wire.h"

namespace nmraid {
namespace {

constexpr uint32_t kLayoutVersion = 1;
constexpr size_t kStateOffset = 64;

}  // namespace

CacheMemory::CacheMemory(Buffer memory)
    : memory_(std::move(memory)),
      capacity_(static_cast<uint32_t>(std::min<uint64_t>(
          (memory_.size() - 2 * kBlockSize) / (kBlockSize + sizeof(Descriptor)), UINT32_MAX))),
      descriptors_(reinterpret_cast<Descriptor*>(memory_.data() + kBlockSize)),
      cells_offset_(kBlockSize + round_up(capacity_ * sizeof(Descriptor), kBlockSize)) {}

CacheMemory::State& CacheMemory::state() const {
  return *reinterpret_cast<State*>(memory_.data() + kStateOffset);
}

void CacheMemory::note_write() {
  if (!unwritten_header_.empty()) sign();
  state().all_logged = 0;
  std::atomic_signal_fence(std::memory_order_seq_cst);
}

std::vector<uint8_t> CacheMemory::header(const Uuid& array, uint64_t cache_id) const {
  return to_wire(kLayoutVersion, capacity_, array, cache_id);
}

bool CacheMemory::has_leftovers(const Uuid& array) const {
  const auto expected = to_wire(kLayoutVersion, capacity_, array);
  return std::ranges::equal(expected, memory_.span().first(expected.size())) &&
         state().all_logged == 0 &&
         std::any_of(descriptors_, descriptors_ + capacity_,
                     [](Descriptor cell) { return cell.ticket != 0; });
}

bool CacheMemory::belongs_to(const Uuid& array, uint64_t cache_id) const {
  const auto expected = header(array, cache_id);
  return cache_id != 0 && std::ranges::equal(expected, memory_.span().first(expected.size()));
}

void CacheMemory::format(const Uuid& array, uint64_t cache_id, bool sign_late) {
  std::fill_n(memory_.data(), kBlockSize, 0);
  std::atomic_signal_fence(std::memory_order_seq_cst);
  std::fill_n(descriptors_, capacity_, Descriptor{});
  std::atomic_signal_fence(std::memory_order_seq_cst);
  free_.clear();
  untouched_ = 0;
  declare_logged();
  unwritten_header_ = header(array, cache_id);
  if (!sign_late) sign();
}

void CacheMemory::sign() {
  std::ranges::copy(std::exchange(unwritten_header_, {}), memory_.data());
}

std::vector<CacheMemory::Cell> CacheMemory::take_over() {
  std::vector<Cell> used;
  for (Cell cell = 0; cell < capacity_; ++cell) {
    if (descriptors_[cell].ticket == 0) continue;
    for (; untouched_ < cell; ++untouched_) free_.push_back(untouched_);
    ++untouched_;
    used.push_back(cell);
  }
  std::ranges::sort(used, {}, [&](Cell cell) { return descriptors_[cell].ticket; });
  return used;
}

CacheMemory::Cell CacheMemory::store(uint64_t block, uint64_t ticket, const uint8_t* bytes) {
  Cell cell = untouched_;
  if (free_.empty()) {
    ++untouched_;
  } else {
    cell = free_.back();
    free_.pop_back();
  }
  if (bytes != nullptr)
    std::copy_n(bytes, kBlockSize, memory_.data() + cells_offset_ + cell * kBlockSize);
  Descriptor& descriptor = descriptors_[cell];
  descriptor.block = block & INT64_MAX;
  descriptor.zeros = bytes == nullptr ? 1 : 0;
  std::atomic_signal_fence(std::memory_order_seq_cst);
  std::atomic_ref(descriptor.ticket).store(ticket, std::memory_order_release);
  return cell;
}

void CacheMemory::release(Cell cell) {
  std::atomic_ref(descriptors_[cell].ticket).store(0, std::memory_order_release);
  std::atomic_signal_fence(std::memory_order_seq_cst);
  free_.push_back(cell);
}

Buffer CacheMemory::bytes(Cell cell) const {
  if (descriptors_[cell].zeros != 0) return {};
  return memory_.slice(cells_offset_ + cell * kBlockSize, kBlockSize);
}

}  // namespace nmraid
