// Replaces operator new in nmraid_sim, which would spend a fifth of its time in malloc(). Freed
// memory waits on a shelf for the next request of its size. The simulator has one thread.

#ifndef __SANITIZE_ADDRESS__

#include <array>
#include <cstddef>
#include <cstdlib>
#include <new>

namespace {

// Lies in front of what the caller gets.
struct alignas(std::max_align_t) Chunk {
  size_t shelf;
  Chunk* below;
};

constexpr size_t kShelfStep = 32;
constexpr size_t kLargestShelved = 8192;

constinit std::array<Chunk*, kLargestShelved / kShelfStep> shelves{};

}  // namespace

void* operator new(size_t size) {
  const size_t shelf = size / kShelfStep;
  if (shelf < shelves.size() && shelves[shelf] != nullptr) {
    Chunk* chunk = shelves[shelf];
    shelves[shelf] = chunk->below;
    __builtin_prefetch(chunk->below);
    return chunk + 1;
  }
  void* memory = std::malloc(sizeof(Chunk) + (shelf + 1) * kShelfStep);
  if (memory == nullptr) throw std::bad_alloc();
  return new (memory) Chunk{shelf, nullptr} + 1;
}

void operator delete(void* memory) noexcept {
  if (memory == nullptr) return;
  Chunk* chunk = static_cast<Chunk*>(memory) - 1;
  if (chunk->shelf >= shelves.size()) return std::free(chunk);
  chunk->below = shelves[chunk->shelf];
  shelves[chunk->shelf] = chunk;
}

void operator delete(void* memory, size_t /*size*/) noexcept {
  operator delete(memory);
}

#endif
