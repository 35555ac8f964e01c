#pragma once

#include <vector>

#include "array/pool/api/reservations.h"
#include "array/pool/jobs/job.h"
#include "array/pool/jobs/metadata_check.h"
#include "array/pool/journal/journal.h"
#include "array/pool/journal/manifest_keeper.h"
#include "array/pool/members/context.h"
#include "array/pool/members/roster.h"
#include "array/pool/placement/space.h"
#include "array/pool/placement/stripe_map.h"
#include "array/pool/placement/stripe_versions.h"
#include "array/pool/stripes/stripe_fetch.h"
#include "array/pool/stripes/stripe_reader.h"
#include "array/pool/stripes/stripe_repair.h"
#include "array/pool/stripes/stripe_writer.h"

namespace nmraid {

// Reads and checks all that is written, metadata first. Its state lives in the manifest.
class Scrub final : public Job {
 public:
  struct Parts {
    const Context& context;
    Roster& roster;
    const Reservations& reservations;
    ManifestKeeper& keeper;
    const Manifest& manifest;
    const Space& space;
    StripeMap& map;
    StripeVersions& versions;
    StripeGate& gate;
    Journal& journal;
    const StripeReader& reader;
    const StripeWriter& writer;
    const StripeRepair& repair;
    const MetadataCheck& metadata;
  };

  explicit Scrub(Parts parts) : parts_(parts), state_(parts.manifest.jobs) {}

  JobKind kind() const override { return JobKind::scrub; }
  Task<Result<size_t>> step(size_t limit) override;
  bool done() const override { return !state_.scrubbing; }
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
  Task<> mend_rows(StripeTransaction& change, uint64_t number, std::vector<BlockWrite> writes,
                   Findings& findings);

  Parts parts_;
  const JobsRecord& state_;
  bool lacked_room_ = false;
};

}  // namespace nmraid
