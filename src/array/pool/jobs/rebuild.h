#pragma once

#include <vector>

#include "array/pool/jobs/job.h"
#include "array/pool/jobs/metadata_check.h"
#include "array/pool/journal/journal.h"
#include "array/pool/journal/known_damage.h"
#include "array/pool/journal/manifest_keeper.h"
#include "array/pool/journal/margins.h"
#include "array/pool/journal/stripe_gate.h"
#include "array/pool/members/condition.h"
#include "array/pool/members/context.h"
#include "array/pool/members/roster.h"
#include "array/pool/placement/space.h"
#include "array/pool/placement/stripe_map.h"
#include "array/pool/stripes/stripe_fetch.h"
#include "array/pool/stripes/stripe_reader.h"
#include "array/pool/stripes/stripe_repair.h"
#include "array/pool/stripes/stripe_writer.h"

namespace nmraid {

// Closes the gaps of online members. It writes straight to them, not through the log, since
// nothing counts on a strip until the gap over it has been closed.
class Rebuild final : public Job {
 public:
  struct Parts {
    const Context& context;
    const Roster& roster;
    const Condition& condition;
    KnownDamage& damage;
    ManifestKeeper& keeper;
    const Space& space;
    StripeMap& map;
    StripeGate& gate;
    Journal& journal;
    Margins& margins;
    const StripeReader& reader;
    const StripeWriter& writer;
    const StripeRepair& repair;
    const MetadataCheck& metadata;
  };

  explicit Rebuild(Parts parts) : parts_(parts) { note_targets(find_targets()); }

  static bool needed(const Roster& roster);

  JobKind kind() const override { return JobKind::rebuild; }
  Task<Result<size_t>> step(size_t limit) override;
  bool done() const override { return !needed(parts_.roster); }
  Status outcome() const override;
  Task<> save() override;
  Progress progress() const override { return {done_, parts_.space.used_slots()}; }

 private:
  // A member on the drive that it had when the step began.
  struct Target {
    MemberRef member;
    DriveRef drive;

    bool present() const { return member->drive == drive; }
  };

  struct Strip {
    MemberRef member;
    uint32_t number = 0;
    // What the member holds there; empty when it is known to hold nothing.
    Buffer found;
    bool lacks_table = true;
  };

  std::vector<Target> find_targets() const;
  void note_targets(const std::vector<Target>& targets);
  Task<Status> prepare(std::vector<Target> targets);
  Task<Status> count_done(uint64_t cursor);
  std::vector<Strip> stale_strips(const Stripe& stripe, const std::vector<Target>& targets) const;
  std::vector<StripImage> sources(const Stripe& stripe, const std::vector<Target>& targets) const;
  Task<> read_what_it_holds(const Stripe& stripe, Strip& strip);
  Task<> rebuild_stripe(uint64_t number, const std::vector<Target>& targets);
  Task<> write_strips(StripeFetch& fetch, const std::vector<Strip>& strips, Semaphore::Permit turn);

  Parts parts_;
  // Threads finish decoding in any order, and a disk is only fast when strips come in theirs.
  Semaphore write_order_{parts_.context.runtime, 1};
  // All that it has worked for.
  std::vector<MemberRef> served_;
  // The written stripes below `counted_to_`.
  uint64_t done_ = 0;
  uint64_t counted_to_ = 0;
  // Whether the last stripe was full enough to make reading whole strips ahead worthwhile.
  bool dense_ = false;
  bool lacked_room_ = false;
};

}  // namespace nmraid
