#include "array/index/stripe_writes.h"

#include <fmt/ranges.h>

#include <set>

namespace nmraid {

namespace {

Error refusal_of(const Attempt& attempt) {
  if (attempt.outcome.obstacle == Obstacle::member) {
    return fail(Errc::io,
                "this would destroy data that only an absent member can give; bring back member {}",
                fmt::join(attempt.awaited, " or "));
  }
  if (attempt.outcome.obstacle == Obstacle::space)
    return fail(Errc::no_space, "the storage under a member is full; free some room there");
  return lack_of_slots(attempt.outcome.obstacle == Obstacle::discard ? Obstacle::discard
                                                                     : Obstacle::room);
}

}  // namespace

void StripeWrites::write(uint64_t block, Buffer bytes) {
  stripes_[block / stripe_blocks_].blocks[static_cast<uint32_t>(block % stripe_blocks_)] =
      std::move(bytes);
}

Task<Attempt> StripeWrites::commit(Session& session, std::function<void()> on_durable) const {
  std::vector<uint64_t> numbers;
  numbers.reserve(stripes_.size() + heirs_.size());
  for (const auto& [stripe, change] : stripes_) numbers.push_back(stripe);
  for (const auto& [heir, stripe] : heirs_) numbers.push_back(heir);
  const std::unique_ptr<Transaction> transaction = co_await session.begin_with(std::move(numbers));
  if (session.stopped()) co_return Attempt();
  std::set<uint64_t> held_before;
  for (const auto& [stripe, change] : stripes_) {
    if (session.pressure().held().contains(stripe)) held_before.insert(stripe);
    std::vector<BlockWrite> writes;
    writes.reserve(change.blocks.size());
    for (const auto& [block, bytes] : change.blocks) writes.push_back({block, bytes});
    if (change.discard) {
      transaction->discard(stripe);
    } else if (change.others_lost) {
      transaction->write_with_losses(stripe, std::move(writes));
    } else {
      transaction->write(stripe, std::move(writes));
    }
  }
  for (const auto& [heir, stripe] : heirs_) transaction->hand_over(stripe, heir);
  const std::function<void()> once = [&] {
    if (on_durable) std::exchange(on_durable, nullptr)();
  };
  Attempt attempt;
  attempt.outcome = co_await transaction->commit(once);
  if (attempt.outcome.committed) once();

  // The pool lists the stripe that met the obstacle, which need not be a client's.
  for (const auto& [stripe, change] : stripes_) {
    const auto held = session.pressure().held().find(stripe);
    if (held == session.pressure().held().end()) continue;
    attempt.awaited = held->second;
    if (!held_before.contains(stripe)) session.pressure().release(stripe);
  }
  if (attempt.outcome.obstacle == Obstacle::member && attempt.awaited.empty())
    attempt.outcome.obstacle = Obstacle::departure;
  co_return attempt;
}

Task<Status> commit_patiently(Runtime& runtime, Session& session, std::function<bool()> stopping,
                              std::function<Task<Result<Attempt>>()> attempt) {
  // It ends before it would count as starving, which would refuse the clients' writes.
  const Duration end =
      runtime.now() + WritePressure::kPatience - 2 * WritePressure::kWaitBeforeMoving;
  WritePressure::WaitingWrite waiting(session.pressure(), runtime.now());
  for (;;) {
    const Result<Attempt> tried = co_await attempt();
    if (!tried) co_return tried.error();
    if (tried->outcome.committed) co_return Status();
    if (tried->outcome.too_large) {
      co_return fail(Errc::unsupported,
                     "that is too much for this array's log; name fewer at once");
    }
    if (session.stopped() || !tried->outcome.obstacle) co_return session.problem();
    if (stopping()) co_return fail(Errc::stopping, "the array is stopping");
    const Obstacle obstacle = *tried->outcome.obstacle;
    if (obstacle == Obstacle::departure) continue;
    if (obstacle == Obstacle::member || obstacle == Obstacle::space || runtime.now() >= end)
      co_return refusal_of(*tried);
    waiting.blocked(obstacle, refusal_of(*tried), runtime.now(), session.moving());
    co_await session.wait_for_commit(WritePressure::kWaitBeforeMoving);
  }
}

}  // namespace nmraid
