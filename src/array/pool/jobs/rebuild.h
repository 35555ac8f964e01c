#pragma once

#include <vector>

#include "array/pool/jobs/job.h"
#include "array/pool/stripes/stripe_fetch.h"

namespace nmraid {

// Closes the gaps of online members. It writes straight to them, not through the log, since
// nothing counts on a strip until the gap over it has been closed.
class Rebuild final : public Job {
 public:
  explicit Rebuild(Store& store) : store_(store) { note_targets(find_targets()); }

  static bool needed(const Store& store);

  JobKind kind() const override { return JobKind::rebuild; }
  Task<Result<size_t>> step(size_t limit) override;
  bool done() const override { return !needed(store_); }
  Status outcome() const override;
  Task<> save() override;
  Progress progress() const override { return {done_, store_.space.used_slots()}; }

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

  Store& store_;
  // Threads finish decoding in any order, and a disk is only fast when strips come in theirs.
  Semaphore write_order_{store_.context.runtime, 1};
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
