#pragma once

#include <vector>

#include "array/pool/jobs/job.h"
#include "array/pool/jobs/metadata_check.h"
#include "array/pool/stripes/stripe_fetch.h"

namespace nmraid {

// Reads and checks all that is written, metadata first. Its state lives in the manifest.
class Scrub final : public Job {
 public:
  explicit Scrub(Store& store) : store_(store), state_(store.manifest.jobs) {}

  static bool needed(const Store& store) { return store.manifest.jobs.scrubbing; }
  static void begin(Store& store, bool dry_run);
  static void abandon(Store& store) { store.keeper.abandon_scrub(); }

  JobKind kind() const override { return JobKind::scrub; }
  Task<Result<size_t>> step(size_t limit) override;
  bool done() const override { return !needed(store_); }
  Status outcome() const override;
  Task<> save() override;
  Progress progress() const override;

 private:
  void note_unchecked_members();
  Task<> finish();
  Task<Findings> check_metadata();
  Task<> check_stripe(uint64_t number, Findings& findings);
  Task<> check_tables(const Stripe& stripe, const std::vector<StripImage>& images,
                      Findings& findings);
  Task<> mend_rows(uint64_t number, std::vector<BlockWrite> writes, Findings& findings);

  Store& store_;
  const JobsRecord& state_;
  bool lacked_room_ = false;
};

}  // namespace nmraid
