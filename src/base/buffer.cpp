#include "base/buffer.h"

#include <sys/mman.h>

#include <algorithm>
#include <array>
#include <bit>
#include <cstdlib>
#include <cstring>
#include <mutex>

#include "base/buffer_pool.h"
#include "base/result.h"
#include "base/size.h"

namespace nmraid {
namespace {

using Allocation = detail::Allocation;

#ifdef __SANITIZE_ADDRESS__
constexpr bool kReuseMemory = false;
#else
constexpr bool kReuseMemory = true;
#endif

// Keeps released memory for reuse, most recent first: it is still in the CPU's cache, and costs no
// page faults. What it does not keep goes back to the kernel, so the heap cannot fragment.
//
// Invariant: it takes more from the kernel only while it keeps at most `slack_` unused. So it never
// holds more than that beyond the most that was in use at once.
class Pool {
 public:
  Allocation* take(unsigned order) {
    const std::scoped_lock lock(mutex_);
    auto& spare = spare_.at(order);
    if (spare.empty()) {
      keep_only(std::max(slack_, beyond(kept_, kBlockSize << order)), order);
      return new Allocation{.memory = obtain(order), .order = order};
    }
    Allocation* allocation = spare.back();
    spare.pop_back();
    kept_ -= kBlockSize << order;
    return allocation;
  }

  void give(Allocation* allocation) {
    const unsigned order = allocation->order;
    const std::scoped_lock lock(mutex_);
    spare_.at(order).push_back(allocation);
    kept_ += kBlockSize << order;
    keep_only(kSlacksKept * slack_, order);
  }

  void lower_slack(size_t slack) {
    const std::scoped_lock lock(mutex_);
    slack_ = std::min(slack_, slack);
  }

 private:
  static constexpr unsigned kOrders = 24;
  static constexpr unsigned kMappedFrom = 3;
  static constexpr size_t kSlacksKept = 4;

  // Other sizes than the one that is in demand make way first.
  void keep_only(size_t bytes, unsigned in_demand) {
    for (unsigned step = 1; kept_ > bytes; ++step) {
      const unsigned victim = (in_demand + step) % kOrders;
      for (auto& spare = spare_.at(victim); kept_ > bytes && !spare.empty(); spare.pop_back()) {
        release(spare.back());
        kept_ -= kBlockSize << victim;
      }
    }
  }

  static uint8_t* obtain(unsigned order) {
    const size_t size = kBlockSize << order;
    void* memory =
        kReuseMemory && order >= kMappedFrom
            ? mmap(nullptr, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0)
            : std::aligned_alloc(kBlockSize, size);
    require(memory != nullptr && memory != MAP_FAILED, "memory is available");
    return static_cast<uint8_t*>(memory);
  }

  static void release(Allocation* allocation) {
    if (kReuseMemory && allocation->order >= kMappedFrom) {
      munmap(allocation->memory, kBlockSize << allocation->order);
    } else {
      std::free(allocation->memory);
    }
    delete allocation;
  }

  std::mutex mutex_;
  std::array<std::vector<Allocation*>, kOrders> spare_;
  size_t kept_ = 0;
  size_t slack_ = kReuseMemory ? 16 * kMiB : 0;
};

// Never destroyed: hung I/O may release its buffers while the process exits.
Pool& pool() {
  static Pool* const instance = new Pool;
  return *instance;
}

// Single blocks come and go with every small request, so each thread keeps some, with no lock.
struct BlocksAtHand {
  std::array<Allocation*, 64> blocks;
  size_t count;
};
constinit thread_local BlocksAtHand at_hand{};

}  // namespace

void fit_buffer_pool_to(uint64_t memory) {
  pool().lower_slack(std::max(memory / 8, 4 * kMiB));
}

void detail::recycle(Allocation* allocation) {
  if (kReuseMemory && allocation->order == 0 && at_hand.count < at_hand.blocks.size()) {
    at_hand.blocks[at_hand.count++] = allocation;
  } else {
    pool().give(allocation);
  }
}

Buffer Buffer::allocate(size_t size) {
  Buffer buffer;
  if (size == 0) return buffer;
  const auto order = static_cast<unsigned>(std::bit_width((size - 1) / kBlockSize));
  buffer.owner_ =
      order == 0 && at_hand.count > 0 ? at_hand.blocks[--at_hand.count] : pool().take(order);
  buffer.owner_->holders.store(1, std::memory_order_relaxed);
  buffer.data_ = buffer.owner_->memory;
  buffer.size_ = size;
  return buffer;
}

Buffer Buffer::zeroed(size_t size) {
  Buffer buffer = allocate(size);
  std::fill_n(buffer.data(), size, 0);
  return buffer;
}

Buffer Buffer::copy_of(Bytes bytes) {
  Buffer buffer = allocate(bytes.size());
  std::copy_n(bytes.data(), bytes.size(), buffer.data());
  return buffer;
}

Buffer Buffer::shared_zeros(size_t size) {
  // Mapped read-only, so that a stray write is a crash and not a wrong byte.
  static void* const zeros =
      mmap(nullptr, kMaxSharedZeros, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  require(zeros != MAP_FAILED && size <= kMaxSharedZeros, "the shared zeros are enough");
  return borrow(static_cast<uint8_t*>(zeros), size);
}

bool all_zeros(Bytes bytes) {
  // Each byte equals the next, which memcmp() finds out quickly.
  return bytes.empty() ||
         (bytes[0] == 0 && std::equal(bytes.begin() + 1, bytes.end(), bytes.begin()));
}

void gather(const Buffers& buffers, uint8_t* target) {
  for (const Buffer& buffer : buffers) target = std::copy_n(buffer.data(), buffer.size(), target);
}

}  // namespace nmraid
