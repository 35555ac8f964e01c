#include "array/pool/members/survey.h"

#include <algorithm>
#include <span>

#include "array/pool/members/alignment.h"
#include "array/pool/members/io_batch.h"

namespace nmraid {
namespace {

// The places of every format.
std::vector<uint64_t> all_label_places(const Drive& drive) {
  std::vector<uint64_t> places;
  for (const uint32_t version : {kNewestFormat, kFirstFormat}) {
    for (const uint64_t place : Geometry::label_blocks(drive.device().size(), version)) {
      if (std::ranges::count(places, place) == 0) places.push_back(place);
    }
  }
  // The far end comes last: it is the likeliest to be left from an earlier use.
  std::swap(places[3], places[4]);
  return places;
}

bool has_place(const Label& label, const Drive& drive, uint64_t place) {
  return std::ranges::count(Geometry::label_blocks(drive.device().size(), label.version), place) !=
         0;
}

Error shows_through(const Label& label) {
  return fail(Errc::refused,
              "it is not a member of the array {}, but shows part of one, as a disk and its "
              "partition do",
              label.name);
}

// What lies at a place where a label may be.
struct LabelPlace {
  uint64_t place = 0;
  Buffer block;
  Result<Label> label = Error{};

  bool misplaced() const { return label && recorded_place(block).value_or(place) != place; }
  bool holds_label_of(const Label& owner) const {
    return label && !misplaced() && label->array == owner.array && label->member == owner.member;
  }
};

// The first label says whose the drive is, and the newest of that member holds.
Result<Label> choose_label(const std::vector<LabelPlace>& places) {
  std::optional<Label> chosen;
  std::optional<Error> refusal;
  for (const LabelPlace& found : places) {
    if (found.misplaced()) {
      refusal = shows_through(*found.label);
    } else if (found.label) {
      if (!chosen || (found.holds_label_of(*chosen) && found.label->newer_than(*chosen))) {
        chosen = *found.label;
      }
    } else if (found.label.error().code == Errc::unsupported) {
      if (!chosen || open_page(found.block)->array == chosen->array) return found.label.error();
    }
  }
  if (chosen) return *chosen;
  return refusal.value_or(fail(Errc::not_found, "it has no nmraid label"));
}

Task<Status> read_labels(Runtime& runtime, Survey& survey, SeenPages& seen) {
  std::vector<LabelPlace> places;
  IoBatch batch(runtime);
  for (const uint64_t place : all_label_places(*survey.drive)) {
    places.push_back({place, Buffer::allocate(kBlockSize)});
    batch.read(*survey.drive, place, places.back().block);
  }
  co_await batch.wait();
  bool readable = false;
  for (size_t i = 0; i < places.size(); ++i) {
    readable = readable || batch.error(i) == 0;
    if (batch.error(i) == 0) places[i].label = decode_label(places[i].block);
  }
  if (!readable) co_return fail(Errc::io, "it cannot be read");
  const Result<Label> label = choose_label(places);
  if (!label) co_return label.error();
  survey.label = *label;
  for (const LabelPlace& found : places) {
    const bool own = found.holds_label_of(*label);
    const bool wanted = has_place(*label, *survey.drive, found.place);
    if (own) seen.labels.push_back(found.place);
    if (wanted && own && *found.label == *label) {
      ++survey.good_labels;
    } else if (wanted || own) {
      survey.bad_labels.push_back(found.place);
    }
  }
  co_return Status();
}

Task<> read_manifests(Runtime& runtime, Survey& survey, SeenPages& seen) {
  const Uuid& array = survey.label.array;
  const Geometry& geometry = survey.label.geometry;
  for (unsigned place = 0; place < 4; ++place) {
    const uint64_t start = geometry.manifest_start(place / 2, place % 2);
    Buffer blocks = co_await read_leniently(runtime, survey.drive, start, 1);
    const uint64_t pages = manifest_pages(array, geometry, blocks);
    if (pages > 1) blocks = co_await read_leniently(runtime, survey.drive, start, pages);
    std::optional<Manifest> manifest = decode_manifest(array, geometry, blocks);
    // One that does not know the member is left from the drive's earlier life in the array.
    if (!manifest || manifest->find_member(survey.label.member) == nullptr) continue;
    seen.manifests.push_back(start);
    if (!survey.manifest || manifest->newer_than(*survey.manifest)) {
      survey.manifest = std::move(manifest);
      survey.manifest_side = place / 2;
      survey.bad_manifests = 1;
    } else if (!survey.manifest->newer_than(*manifest)) {
      survey.bad_manifests = 0;
    }
  }
  if (survey.manifest) seen.member_size = survey.manifest->find_member(survey.label.member)->size;
}

Task<> read_epoch_claims(Runtime& runtime, Survey& survey, SeenPages& seen) {
  const Buffer blocks =
      co_await read_leniently(runtime, survey.drive, Geometry::epoch_claim_block(0, 0), 4);
  for (unsigned place = 0; place < 4; ++place) {
    const auto epoch_claim = decode_epoch_claim(survey.label.array, block_at(blocks, place));
    if (!epoch_claim) continue;
    seen.epoch_claims.push_back(Geometry::epoch_claim_block(place / 2, place % 2));
    survey.epoch_claim.epoch = std::max(survey.epoch_claim.epoch, epoch_claim->epoch);
    std::ranges::copy(epoch_claim->epoch_ids, std::back_inserter(survey.epoch_claim.epoch_ids));
  }
}

Task<Status> write_places(Runtime& runtime, DriveRef drive, const Label& label,
                          std::span<const uint64_t> places) {
  IoBatch batch(runtime);
  for (const uint64_t place : places) {
    const Buffer page = has_place(label, *drive, place) ? encode_label(label, place)
                                                        : Buffer::shared_zeros(kBlockSize);
    batch.write(*drive, place, {page});
  }
  co_return co_await finish_writes(batch, drive);
}

// Partition tables lie there, and what most other programs know their disks by.
void zero_both_ends(IoBatch& batch, Drive& drive) {
  const uint64_t last_mib = drive.device().size() / kBlockSize - Geometry::kBlocksPerMiB;
  batch.write(drive, 0, {Buffer::shared_zeros(kMiB)});
  batch.write(drive, last_mib, {Buffer::shared_zeros(kMiB)});
}

}  // namespace

Task<Status> finish_writes(IoBatch& batch, DriveRef drive) {
  co_await batch.wait();
  batch.flush(*drive);
  co_await batch.wait();
  if (batch.first_error() == 0) co_return Status();
  if (const auto& cause = drive->failure()) {
    co_return fail(cause->code, "cannot write to {}: {}", drive->path(), cause->message);
  }
  co_return errno_error(batch.first_error(), fmt::format("cannot write to {}", drive->path()));
}

Task<Result<Survey>> survey_drive(Runtime& runtime, DriveRef drive) {
  if (drive->device().size() < 4 * kMiB) co_return fail(Errc::not_found, "it has no nmraid label");
  Survey survey{.drive = drive};
  SeenPages seen;
  const Status labelled = co_await read_labels(runtime, survey, seen);
  if (!labelled) co_return labelled.error();
  const Label& label = survey.label;
  if (drive->device().size() < label.geometry.region_start(0) * kBlockSize) {
    co_return fail(Errc::corrupt, "it is a member of the array {}, and has been cut short",
                   label.name);
  }
  co_await read_manifests(runtime, survey, seen);
  co_await read_epoch_claims(runtime, survey, seen);
  if (!drive->is_open()) co_return fail(Errc::io, "it failed while it was being read");
  // A label at the very start or at the far end may outlast the disk's reuse for something else.
  const uint64_t first = seen.labels.front();
  if (!survey.manifest && (first == 0 || first >= Geometry::kManifestStart)) {
    co_return fail(Errc::not_found, "it has only the remains of an nmraid label");
  }
  if (label.version == kFirstFormat && !proves_alignment(label.geometry, seen)) {
    co_return shows_through(label);
  }
  co_return survey;
}

void adopt_label(Survey& survey, Label label) {
  label.member = survey.label.member;
  if (label == survey.label) return;
  for (const uint64_t place : all_label_places(*survey.drive)) {
    const bool used =
        has_place(label, *survey.drive, place) || has_place(survey.label, *survey.drive, place);
    if (used && std::ranges::count(survey.bad_labels, place) == 0) {
      survey.bad_labels.push_back(place);
    }
  }
  survey.label = std::move(label);
  survey.good_labels = 0;
}

Task<Status> write_labels(Runtime& runtime, DriveRef drive, Label label,
                          std::vector<uint64_t> places) {
  const auto wanted = [&](uint64_t place) { return has_place(label, *drive, place); };
  std::ranges::stable_partition(places, wanted);
  const std::span<const uint64_t> all = places;
  if (all.empty()) co_return Status();
  // One goes ahead, so that a power cut cannot tear every copy.
  const Status first = co_await write_places(runtime, drive, label, all.first(1));
  if (!first || all.size() == 1) co_return first;
  co_return co_await write_places(runtime, drive, label, all.subspan(1));
}

Task<Status> initialise_member(Runtime& runtime, DriveRef drive, Label label) {
  drive->wait_for_space(false);
  IoBatch batch(runtime);
  zero_both_ends(batch, *drive);
  // A label of an earlier use must not outlive a power cut beside the new ones.
  for (const uint64_t place : Geometry::label_blocks(drive->device().size(), kNewestFormat)) {
    batch.write(*drive, place, {Buffer::shared_zeros(kBlockSize)});
  }
  batch.write(*drive, Geometry::epoch_claim_block(0, 0), {Buffer::shared_zeros(4 * kBlockSize)});
  for (unsigned place = 0; place < 4; ++place) {
    batch.write(*drive, label.geometry.manifest_start(place / 2, place % 2),
                {Buffer::shared_zeros(kBlockSize)});
  }
  const Status wiped = co_await finish_writes(batch, drive);
  if (!wiped) co_return wiped;
  const auto places = Geometry::label_blocks(drive->device().size(), label.version);
  co_return co_await write_places(runtime, drive, label, places);
}

Task<Status> erase_labels(Runtime& runtime, DriveRef drive) {
  drive->wait_for_space(false);
  IoBatch batch(runtime);
  zero_both_ends(batch, *drive);
  for (const uint64_t place : Geometry::label_blocks(drive->device().size(), kNewestFormat)) {
    batch.write(*drive, place, {Buffer::shared_zeros(kBlockSize)});
  }
  co_return co_await finish_writes(batch, drive);
}

}  // namespace nmraid
