#pragma once

#include <functional>
#include <optional>

#include "array/pool/jobs/drain_plan.h"
#include "array/pool/jobs/job.h"
#include "array/pool/stripes/stripe_transaction.h"

namespace nmraid {

// Gives the volume a larger size, once a move has made the room.
using GrowVolume = std::function<Task<Status>(uint64_t size)>;

// Reshapes, drains seats and rebalances, all by reading a stripe and writing it to a free slot.
// Each pass over the map empties some groups, whose regions make room for the next. It keeps no
// state on the members: what is left to do follows from the groups.
class Mover final : public Job {
 public:
  Mover(Store& store, GrowVolume grow) : store_(store), grow_(std::move(grow)) {}
  Mover(const Mover&) = delete;
  Mover& operator=(const Mover&) = delete;
  ~Mover() override { store_.allocator.set_draining({}); }

  static bool needed(const Store& store) { return store.manifest.jobs.moving; }
  // Leaves every stripe whole in one shape or the other, and every seat staying.
  static void abandon(Store& store) { store.keeper.abandon_move(); }

  // A move counts as a rebuild for as long as it makes up for a member that is away.
  static JobKind kind_of(const Store& store);

  JobKind kind() const override { return kind_of(store_); }
  Task<Result<size_t>> step(size_t limit) override;
  bool done() const override { return !needed(store_); }
  Status outcome() const override { return {}; }
  Task<> save() override { co_return; }
  Progress progress() const override;

 private:
  Status begin_pass(const MovesDue& due);
  Task<Status> finish();
  bool draining(SlotId slot) const;
  Task<StripeContents> read_contents(StripeRef stripe, std::vector<StripImage> images);
  Task<> move_stripe(uint64_t number);

  Store& store_;
  GrowVolume grow_;
  uint64_t cursor_ = kAllStripes;
  std::optional<MovesDue> fewest_moves_;
  unsigned futile_passes_ = 0;
  // A stripe stayed because a member that is away could still complete it.
  bool held_back_ = false;
  bool lacked_room_ = false;
  // Discards have kept this pass from the slots that it wanted, so it may be futile.
  bool met_discards_ = false;
};

}  // namespace nmraid
