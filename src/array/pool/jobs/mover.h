#pragma once

#include <functional>
#include <optional>

#include "array/pool/api/pool_user.h"
#include "array/pool/api/reservations.h"
#include "array/pool/api/write_pressure.h"
#include "array/pool/jobs/drain_plan.h"
#include "array/pool/jobs/job.h"
#include "array/pool/journal/journal.h"
#include "array/pool/journal/known_damage.h"
#include "array/pool/journal/manifest_keeper.h"
#include "array/pool/journal/stripe_gate.h"
#include "array/pool/members/condition.h"
#include "array/pool/members/context.h"
#include "array/pool/members/roster.h"
#include "array/pool/placement/allocator.h"
#include "array/pool/placement/space.h"
#include "array/pool/placement/stripe_map.h"
#include "array/pool/stripes/stripe_reader.h"
#include "array/pool/stripes/stripe_transaction.h"
#include "array/pool/stripes/stripe_writer.h"

namespace nmraid {

// Reshapes, drains seats and rebalances, all by reading a stripe and writing it to a free slot.
// Each pass over the map empties some groups, whose regions make room for the next. It keeps no
// state on the members: what is left to do follows from the groups.
class Mover final : public Job {
 public:
  struct Parts {
    const Context& context;
    const Roster& roster;
    const Condition& condition;
    const Reservations& reservations;
    KnownDamage& damage;
    ManifestKeeper& keeper;
    const Manifest& manifest;
    const Space& space;
    Allocator& allocator;
    StripeMap& map;
    WritePressure& pressure;
    StripeGate& gate;
    Journal& journal;
    const StripeReader& reader;
    const StripeWriter& writer;
    const DrainPlan& drain_plan;
    PoolUser& user;
  };

  explicit Mover(Parts parts) : parts_(parts) {}
  Mover(const Mover&) = delete;
  Mover& operator=(const Mover&) = delete;
  ~Mover() override { parts_.allocator.set_draining({}); }

  // A move counts as a rebuild for as long as it makes up for a member that is away.
  static JobKind kind_of(const Manifest& manifest, const Roster& roster, const Space& space);

  JobKind kind() const override { return kind_of(parts_.manifest, parts_.roster, parts_.space); }
  Task<Result<size_t>> step(size_t limit) override;
  bool done() const override { return !parts_.manifest.jobs.moving; }
  Status outcome() const override { return {}; }
  Task<> save() override { co_return; }
  Progress progress() const override;

 private:
  bool rests_for_discards();
  bool waits_for_backlog() const;
  Status begin_pass(const MovesDue& due);
  Task<Status> finish();
  bool draining(SlotId slot) const;
  Task<StripeContents> read_contents(StripeRef stripe, std::vector<StripImage> images);
  Task<> move_stripe(uint64_t number);

  Parts parts_;

  uint64_t cursor_ = kAllStripes;
  std::optional<MovesDue> fewest_moves_;
  // Since the last gain. Those that have met discards count apart, since they prove nothing.
  unsigned futile_passes_ = 0;
  unsigned hampered_passes_ = 0;
  unsigned rests_ = 0;
  // A stripe stayed because a member that is away could still complete it.
  bool held_back_ = false;
  bool lacked_room_ = false;
  // Discards have kept this pass from the slots that it wanted, so it may be futile.
  bool met_discards_ = false;
};

}  // namespace nmraid
