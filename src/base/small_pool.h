#pragma once

#include <array>
#include <cstddef>
#include <new>
#include <vector>

namespace nmraid {

// Keeps some freed pieces of memory for the thread that freed them. malloc() keeps only seven of a
// size at hand, which a queue of requests outruns.
class SmallPool {
 public:
  static void* take(size_t size) {
    Shelf* shelf = shelf_for(size);
    if (shelf == nullptr) return ::operator new(size);
    if (shelf->top == nullptr) return ::operator new((size / kStep + 1) * kStep);
    --shelf->count;
    Piece* piece = shelf->top;
    shelf->top = piece->below;
    return piece;
  }

  static void give(void* piece, size_t size) {
    Shelf* shelf = shelf_for(size);
    if (shelf == nullptr || shelf->count == kMostOfASize) return ::operator delete(piece);
    ++shelf->count;
    shelf->top = new (piece) Piece{shelf->top};
  }

 private:
  static constexpr size_t kStep = 64;
#ifdef __SANITIZE_ADDRESS__
  static constexpr size_t kLargest = 0;
#else
  static constexpr size_t kLargest = 2048;
#endif
  static constexpr size_t kMostOfASize = 64;

  struct Piece {
    Piece* below;
  };
  struct Shelf {
    Piece* top;
    size_t count;
  };

  static Shelf* shelf_for(size_t size) {
    static constinit thread_local std::array<Shelf, kLargest / kStep + 1> shelves{};
    return size <= kLargest ? &shelves[size / kStep] : nullptr;
  }
};

template <typename T>
struct SmallPoolAllocator {
  using value_type = T;

  SmallPoolAllocator() = default;
  template <typename Other>
  explicit SmallPoolAllocator(const SmallPoolAllocator<Other>& /*other*/) {}

  T* allocate(size_t count) { return static_cast<T*>(SmallPool::take(count * sizeof(T))); }
  void deallocate(T* items, size_t count) {
    SmallPool::give(static_cast<void*>(items), count * sizeof(T));
  }
  bool operator==(const SmallPoolAllocator&) const = default;
};

// For lists that come and go with each request.
template <typename T>
using PooledVector = std::vector<T, SmallPoolAllocator<T>>;

}  // namespace nmraid
