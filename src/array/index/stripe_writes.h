#pragma once

#include <functional>
#include <map>

#include "array/pool/api/session.h"

namespace nmraid {

// How one try at a commit has ended.
struct Attempt {
  WriteOutcome outcome{};
  // With Obstacle::member, those that it waits for.
  std::vector<MemberId> awaited{};
};

// Changes to stripes of the pool, gathered in any order, for one transaction.
class StripeWrites {
 public:
  explicit StripeWrites(uint64_t stripe_blocks) : stripe_blocks_(stripe_blocks) {}

  // A block of the pool. Empty bytes are zeros.
  void write(uint64_t block, Buffer bytes);
  // The blocks of the stripe that are not written become lost.
  void lose_others(uint64_t stripe) { stripes_[stripe].others_lost = true; }
  // Wins over writes to the stripe.
  void discard(uint64_t stripe) { stripes_[stripe].discard = true; }
  // As in Transaction.
  void hand_over(uint64_t stripe, uint64_t heir) { heirs_[heir] = stripe; }

  // Calls `on_durable` exactly if it commits, which it does at once with nothing to change.
  Task<Attempt> commit(Session& session, std::function<void()> on_durable) const;

 private:
  struct Change {
    std::map<uint32_t, Buffer> blocks;
    bool others_lost = false;
    bool discard = false;
  };

  uint64_t stripe_blocks_;
  std::map<uint64_t, Change> stripes_;
  // Each with the stripe whose slot it gets.
  std::map<uint64_t, uint64_t> heirs_;
};

// For a commit that is no client's write: repeats `attempt` while it meets obstacles, for some
// seconds at most. One that is too large ends with `unsupported`.
Task<Status> commit_patiently(Runtime& runtime, Session& session, std::function<bool()> stopping,
                              std::function<Task<Result<Attempt>>()> attempt);

}  // namespace nmraid
