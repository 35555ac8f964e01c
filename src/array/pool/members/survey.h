#pragma once

#include <optional>

#include "array/pool/members/drive.h"
#include "array/pool/members/io_batch.h"
#include "format/label.h"
#include "format/manifest.h"

namespace nmraid {

// What one drive says of itself.
struct Survey {
  DriveRef drive;
  Label label;
  // The places that write_labels() must mend: they lack the label, or hold one that has to go.
  std::vector<uint64_t> bad_labels;
  unsigned good_labels = 0;
  // Its newest. A spare has none.
  std::optional<Manifest> manifest;
  unsigned manifest_side = 0;
  // Of the two copies of that manifest.
  unsigned bad_manifests = 0;
  // Both sides together.
  EpochClaim epoch_claim;
};

// Reads only. Fails with `not_found` for a drive that is no member, and with `refused` for one
// through which a member shows that begins elsewhere.
Task<Result<Survey>> survey_drive(Runtime& runtime, DriveRef drive);

// Gives the survey the array's label, with its own member's uuid. Where the drive has another, as
// after an upgrade or a new name that it missed, all of its labels become bad ones.
void adopt_label(Survey& survey, Label label);

// Writes the label to `places`, and flushes. A place that only another format uses gets zeros.
Task<Status> write_labels(Runtime& runtime, DriveRef drive, Label label,
                          std::vector<uint64_t> places);

// Makes a drive a member that knows nothing: wipes its ends and any earlier manifest, and labels
// it.
Task<Status> initialise_member(Runtime& runtime, DriveRef drive, Label label);

// Makes a member that has left blank again: it loses its labels and its partition table.
Task<Status> erase_labels(Runtime& runtime, DriveRef drive);

// Waits for the batch's writes to `drive`, and flushes them.
Task<Status> finish_writes(IoBatch& batch, DriveRef drive);

}  // namespace nmraid
