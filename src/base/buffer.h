#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <span>
#include <utility>
#include <vector>

#include "base/small_pool.h"

namespace nmraid {

using Bytes = std::span<const uint8_t>;

namespace detail {

// Memory from the pool, and how many buffers hold it.
struct Allocation {
  std::atomic<size_t> holders = 0;
  uint8_t* memory = nullptr;
  // The size is a block times 2 to this power.
  unsigned order = 0;
};

void recycle(Allocation* allocation);

}  // namespace detail

// A range of bytes that keeps its memory alive. Copies share the bytes. I/O holds a copy until it
// completes, so a caller may give up on a request that hangs.
class Buffer {
 public:
  Buffer() = default;
  Buffer(const Buffer& other) : Buffer(other.owner_, other.data_, other.size_) {}
  Buffer(Buffer&& other) noexcept
      : owner_(std::exchange(other.owner_, nullptr)), data_(other.data_), size_(other.size_) {}
  Buffer& operator=(Buffer other) noexcept {
    std::swap(owner_, other.owner_);
    data_ = other.data_;
    size_ = other.size_;
    return *this;
  }
  ~Buffer() {
    // Nobody can copy from the last holder, so it needs no locked instruction.
    if (owner_ != nullptr && (owner_->holders.load(std::memory_order_acquire) == 1 ||
                              owner_->holders.fetch_sub(1, std::memory_order_acq_rel) == 1)) {
      detail::recycle(owner_);
    }
  }

  // Aligned to 4 KiB, contents undefined. Safe to call, and to release, on any thread.
  static Buffer allocate(size_t size);
  static Buffer zeroed(size_t size);
  static Buffer copy_of(Bytes bytes);

  // Zeros that everybody shares and nobody may write to. At most kMaxSharedZeros bytes.
  static constexpr size_t kMaxSharedZeros = size_t{1} << 20;
  static Buffer shared_zeros(size_t size);

  // Memory that the caller keeps mapped for as long as any I/O may use it.
  static Buffer borrow(uint8_t* data, size_t size) { return {nullptr, data, size}; }

  Buffer slice(size_t offset, size_t size) const { return {owner_, data_ + offset, size}; }

  // Grows this buffer over `next` when that follows it in the same allocation.
  bool absorb(const Buffer& next) {
    if (owner_ != next.owner_ || data_ + size_ != next.data_) return false;
    size_ += next.size_;
    return true;
  }

  uint8_t* data() const { return data_; }
  size_t size() const { return size_; }
  bool empty() const { return size_ == 0; }
  // Whether another buffer holds this memory too.
  bool shared() const {
    return owner_ != nullptr && owner_->holders.load(std::memory_order_acquire) > 1;
  }
  std::span<uint8_t> span() const { return {data_, size_}; }

 private:
  Buffer(detail::Allocation* owner, uint8_t* data, size_t size)
      : owner_(owner), data_(data), size_(size) {
    if (owner_ != nullptr) owner_->holders.fetch_add(1, std::memory_order_relaxed);
  }

  detail::Allocation* owner_ = nullptr;
  uint8_t* data_ = nullptr;
  size_t size_ = 0;
};

using Buffers = PooledVector<Buffer>;

inline size_t total_size(const Buffers& buffers) {
  size_t total = 0;
  for (const Buffer& buffer : buffers) total += buffer.size();
  return total;
}

bool all_zeros(Bytes bytes);

// Appends `buffer`, as part of the last one where they are adjacent.
inline void append(Buffers& buffers, const Buffer& buffer) {
  if (buffers.empty() || !buffers.back().absorb(buffer)) buffers.push_back(buffer);
}

// Copies the bytes of `buffers`, in order, to `target`.
void gather(const Buffers& buffers, uint8_t* target);

}  // namespace nmraid
