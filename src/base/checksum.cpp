#include "base/checksum.h"

#include <xxhash.h>

#include "base/checksum_avx2.h"
#include "base/size.h"

namespace nmraid {

uint64_t hash64(Bytes bytes) {
#ifdef __x86_64__
  static const bool has_avx2 = __builtin_cpu_supports("avx2");
  if (has_avx2) return hash64_avx2(bytes.data(), bytes.size());
#endif
  return XXH3_64bits(bytes.data(), bytes.size());
}

uint32_t block_checksum(const uint8_t* block) {
  const auto low = static_cast<uint32_t>(hash64({block, kBlockSize}));
  return low < 2 ? 2 : low;
}

}  // namespace nmraid
