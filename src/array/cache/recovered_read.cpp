#include "array/cache/recovered_read.h"

#include <algorithm>
#include <map>

#include "array/cache/spilled_read.h"

namespace nmraid {

namespace {

Task<Buffers> read_from_all_places(Runtime& runtime, Session& session, uint64_t stripe,
                                   std::vector<uint32_t> blocks) {
  const uint64_t base = stripe * session.label().geometry.stripe_blocks;
  std::map<uint32_t, Buffer> found;
  const auto drop_found = [&] {
    std::erase_if(blocks, [&](uint32_t block) { return found.contains(block); });
  };
  std::vector<uint64_t> in_pool;
  in_pool.reserve(blocks.size());
  for (const uint32_t block : blocks) in_pool.push_back(base + block);
  const Eras all;
  std::vector<RecoveredWrites::Found> logged =
      co_await session.recovered().read(std::move(in_pool), all);
  for (auto& one : logged) found[static_cast<uint32_t>(one.block - base)] = std::move(one.bytes);
  drop_found();

  std::vector<SpilledBlock> spilled = co_await read_spilled(runtime, session, stripe, blocks, all);
  for (SpilledBlock& one : spilled) found[one.block] = std::move(one.bytes);
  drop_found();

  Buffers at_home;
  if (!blocks.empty()) at_home = co_await session.read_blocks(stripe, blocks);
  for (size_t i = 0; i < blocks.size(); ++i) found[blocks[i]] = std::move(at_home[i]);
  Buffers contents;
  for (auto& [block, bytes] : found) contents.push_back(std::move(bytes));
  co_return contents;
}

}  // namespace

Task<Buffers> read_uncached(Runtime& runtime, Session& session, uint64_t stripe,
                            std::vector<uint32_t> blocks) {
  if (session.recovered().next_stripe(stripe) == stripe || session.backlog().has(stripe))
    return read_from_all_places(runtime, session, stripe, std::move(blocks));
  return session.read_blocks(stripe, std::move(blocks));
}

}  // namespace nmraid
