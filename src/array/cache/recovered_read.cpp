#include "array/cache/recovered_read.h"

namespace nmraid {

namespace {

Task<Buffers> read_with_recovered(Session& session, uint64_t number, std::vector<uint32_t> blocks) {
  const uint64_t base = number * session.label().geometry.stripe_blocks;
  std::vector<uint64_t> recovered;
  std::vector<uint32_t> others;
  for (const uint32_t block : blocks) {
    if (session.recovered().next_block(base + block) == base + block) {
      recovered.push_back(base + block);
    } else {
      others.push_back(block);
    }
  }
  const Eras all;
  std::vector<RecoveredWrites::Found> found =
      co_await session.recovered().read(std::move(recovered), all);
  Buffers committed;
  if (!others.empty()) committed = co_await session.read_blocks(number, others);
  Buffers contents;
  size_t next_found = 0;
  size_t next_other = 0;
  for (const uint32_t block : blocks) {
    const bool other = next_other < others.size() && others[next_other] == block;
    contents.push_back(std::move(other ? committed[next_other++] : found[next_found++].bytes));
  }
  co_return contents;
}

}  // namespace

Task<Buffers> read_uncached(Session& session, uint64_t stripe, std::vector<uint32_t> blocks) {
  if (session.recovered().next_stripe(stripe) == stripe)
    return read_with_recovered(session, stripe, std::move(blocks));
  return session.read_blocks(stripe, std::move(blocks));
}

}  // namespace nmraid
