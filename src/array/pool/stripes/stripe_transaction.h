#pragma once

#include <functional>
#include <vector>

#include "array/pool/stripes/stripe_patch.h"

// The ways to change a stripe. The caller holds its lock. Each returns after the commit, and a
// failure means that the store has halted, unless it is `no_space` or `busy`: then nothing has
// changed.

namespace nmraid {

struct WriteOutcome {
  bool committed = false;
  // What it has to wait for, having changed nothing. With neither, the store has halted.
  std::optional<Obstacle> obstacle{};
};

// Writes volume blocks, given in order. Their buffers stay untouched until it returns.
Task<WriteOutcome> write_volume_blocks(Store& store, uint64_t stripe,
                                       std::vector<BlockWrite> writes,
                                       std::function<void()> on_durable = {});

Task<Status> discard_stripe(Store& store, uint64_t stripe);

Task<Status> commit_patch(Store& store, const Stripe& stripe, Patch patch,
                          std::function<void()> on_durable = {});

// A whole stripe in memory.
struct StripeContents {
  // One for each volume block. Empty means zeros.
  Buffers blocks;
  // Volume blocks that stay lost.
  std::vector<uint32_t> lost;
};

// Writes the stripe to `slot`, which the caller has allocated, and frees the one that it had.
// `memory` is released as soon as the members have the blocks.
Task<Status> place_stripe(Store& store, uint64_t stripe, Slot slot, StripeContents contents,
                          Semaphore::Permit memory, std::function<void()> on_durable = {});

}  // namespace nmraid
