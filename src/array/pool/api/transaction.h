#pragma once

#include <functional>
#include <optional>
#include <vector>

#include "array/pool/api/write_pressure.h"
#include "async/task.h"
#include "format/commit.h"

namespace nmraid {

// Unless it is committed, nothing has changed; or, with no reason given, the session has halted.
struct WriteOutcome {
  bool committed = false;
  // What it has to wait for.
  std::optional<Obstacle> obstacle{};
  // It has to be split.
  bool too_large = false;
};

// Changes to several stripes that become durable together, or not at all. It holds their locks
// until it is destroyed, which must be before its session is.
class Transaction {
 public:
  virtual ~Transaction() = default;

  // Waits for the lock of a stripe that lies above all that it holds.
  virtual Task<> add(uint64_t stripe) = 0;

  // These take stripes that it holds, and data blocks in order. A stripe gets one change for each
  // commit. Reads see only what is committed, and a lost block is an empty buffer.
  virtual Task<Buffers> read(uint64_t stripe, std::vector<uint32_t> blocks) = 0;
  // The buffers stay untouched until commit() returns.
  virtual void write(uint64_t stripe, std::vector<BlockWrite> writes) = 0;
  // The same, but the blocks that it leaves out become lost. It needs a free slot.
  virtual void write_with_losses(uint64_t stripe, std::vector<BlockWrite> writes) = 0;
  virtual void discard(uint64_t stripe) = 0;
  // Gives the slot of a stripe, with all that it holds, to `heir`, which is not written. The stripe
  // has its change already, a write of all its blocks. Unless Session::may_hand_over() still holds
  // at the commit, that ends with Obstacle::departure.
  virtual void hand_over(uint64_t stripe, uint64_t heir) = 0;

  // Whether the changes so far are sure to fit an empty redo log. One alone always does.
  virtual bool fits() const = 0;
  // Calls `on_durable` once, when every stripe shows its change, and not at all if there was
  // nothing to change. Whatever the outcome, the changes are forgotten afterwards.
  virtual Task<WriteOutcome> commit(std::function<void()> on_durable) = 0;
};

}  // namespace nmraid
