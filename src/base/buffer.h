#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <span>
#include <utility>
#include <vector>

namespace nmraid {

using Bytes = std::span<const uint8_t>;

// A range of bytes that keeps its memory alive. Copies share the bytes. I/O holds a copy until it
// completes, so a caller may give up on a request that hangs.
class Buffer {
 public:
  Buffer() = default;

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
  bool absorb(const Buffer& next);

  uint8_t* data() const { return data_; }
  size_t size() const { return size_; }
  bool empty() const { return size_ == 0; }
  std::span<uint8_t> span() const { return {data_, size_}; }

 private:
  Buffer(std::shared_ptr<void> owner, uint8_t* data, size_t size)
      : owner_(std::move(owner)), data_(data), size_(size) {}

  std::shared_ptr<void> owner_;
  uint8_t* data_ = nullptr;
  size_t size_ = 0;
};

using Buffers = std::vector<Buffer>;

size_t total_size(const Buffers& buffers);

bool all_zeros(Bytes bytes);

// Appends `buffer`, as part of the last one where they are adjacent.
void append(Buffers& buffers, const Buffer& buffer);

// Copies the bytes of `buffers`, in order, to `target`.
void gather(const Buffers& buffers, uint8_t* target);

}  // namespace nmraid
