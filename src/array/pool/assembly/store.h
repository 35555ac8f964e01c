#pragma once

#include <memory>
#include <string>

#include "array/pool/api/backlog.h"
#include "array/pool/api/progress.h"
#include "array/pool/intents/intent_reader.h"
#include "array/pool/jobs/admission.h"
#include "array/pool/jobs/discarder.h"
#include "array/pool/jobs/drain_plan.h"
#include "array/pool/jobs/handover.h"
#include "array/pool/jobs/locator.h"
#include "array/pool/jobs/log_commands.h"
#include "array/pool/jobs/member_commands.h"
#include "array/pool/jobs/metadata_check.h"
#include "array/pool/jobs/reporter.h"
#include "array/pool/jobs/seat_sizes.h"
#include "array/pool/jobs/seating.h"
#include "array/pool/jobs/shape_commands.h"
#include "array/pool/jobs/stranded_log.h"
#include "array/pool/members/run_recorder.h"
#include "array/pool/stripes/stripe_repair.h"

namespace nmraid {

// All that knows what the members hold, wired together. Each part gets only those that it needs,
// and none knows of this class.
//
// When a write leaves the members' contents in doubt, the store halts for good: it serves what
// reads it can, and a new store is loaded from the members as after a power cut. So there is one
// way to recover.
class Store {
 public:
  // `wake_signal` is notified of everything that a supervisor, a job or a waiting writer acts on.
  Store(Context store_context, const Manifest& newest, EpochClaim claim, Signal& wake_signal);
  Store(const Store&) = delete;
  Store& operator=(const Store&) = delete;

  bool writable() const { return condition.writable(); }
  bool stopped() const { return condition.stopped(); }
  // These are as in Session.
  bool commits() const;
  bool accepts_writes() const {
    return writable() && !pressure.starving() && !roster.out_of_space();
  }
  Error problem() const;
  void halt(std::string why) { condition.halt(std::move(why)); }
  PoolProgress progress() const { return {keeper.settled_epoch(), journal.last_commit()}; }

  // As in Session.
  Task<Status> revise_backlog(size_t most_steps);

  void drop_stuck_members_on_their_way_out();
  // For a member that a command has begun to take out.
  void drop_if_alone_full(Member& member);

  // The parts with a state.
  Context context;
  Signal& wake;
  Roster roster;
  Condition condition;
  Reservations reservations;
  KnownDamage damage;
  RunRecorder recorder{context, roster, condition};
  ManifestKeeper keeper;
  const Manifest& manifest = keeper.manifest();
  IntentLog intents;
  IntentReader recovered;
  Space space;
  Allocator allocator;
  StripeMap map;
  StripeVersions versions;
  Backlog backlog{context.geometry(), manifest.backlog,
                  [this](uint64_t bytes) { versions.lend_memory(bytes); }};
  WritePressure pressure;
  StripeGate gate;
  Journal journal;
  Margins margins;

  // Those that only work on them.
  const StripeReader reader{
      {context, roster, condition, reservations, damage, keeper, versions, gate}};
  const StripeWriter writer{{context, roster, condition, reservations, damage, manifest, space,
                             allocator, map, versions, pressure, gate, journal, reader}};
  const StripeRepair repair{
      {context, roster, condition, reservations, damage, map, versions, reader, writer}};
  const MetadataCheck metadata{{context, roster, condition, keeper, manifest, map, journal}};
  const Discarder discarder{{context, wake, roster, condition, keeper, journal}};
  const StrandedLog stranded_log{{context, condition, damage, versions}};
  const Admission admission{
      {context, wake, roster, condition, damage, keeper, space, journal, stranded_log}};
  const Handover handover{{context, roster, condition, reservations, damage, keeper, manifest, map,
                           versions, pressure, gate, journal, repair, admission}};
  const Seating seating{{context, roster, reservations, keeper, manifest, space, allocator, map,
                         journal, metadata, handover}};
  const DrainPlan drain_plan{{reservations, manifest, space, allocator, pressure, journal}};
  const SeatSizer seat_sizer{{context, roster, reservations, keeper, manifest, space}};
  const MemberCommands member_commands{{context, roster, condition, reservations, damage, keeper,
                                        manifest, space, journal, margins, metadata, admission,
                                        handover, seating, seat_sizer}};
  const ShapeCommands shape_commands{
      {context, roster, reservations, keeper, manifest, space, allocator, journal, margins}};
  const LogCommands log_commands{{context, roster, keeper, manifest, space, journal, margins}};
  const Locator locator{{context, roster, reservations, space, map, versions}};
  const Reporter reporter{{context, roster, condition, reservations, damage, manifest, space,
                           pressure, journal, margins, seating, shape_commands}};

 private:
  void member_dropped();
  Reliance reliance_on(const Member& member) const;
  void space_changed();
  void drop_for_being_full(Member& member);
  void halted();

  bool short_of_space_ = false;
};
using StoreRef = std::shared_ptr<Store>;

}  // namespace nmraid
