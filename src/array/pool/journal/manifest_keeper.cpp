// Publishing a manifest:
//   1. If the members have changed, promise a new epoch to all of them, and flush. A manifest may
//      reach one member only, and that member may then stay away. The promise makes sure that
//      whoever starts next picks a higher epoch, and knows this one for a dead end.
//   2. Renew the intent log, if it is full or its holders are no longer the right ones.
//   3. Write the manifest to each member's older side, and flush.
//   4. If a member dropped out meanwhile, begin again.
//
// Invariants: an epoch is promised before it is used, and a member's newest manifest is never
// overwritten.

#include "array/pool/journal/manifest_keeper.h"

#include <algorithm>
#include <limits>

namespace nmraid {
namespace {

template <typename T>
void keep_last(std::vector<T>& values, size_t count) {
  if (values.size() > count) values.erase(values.begin(), values.end() - count);
}

}  // namespace

ManifestKeeper::ManifestKeeper(Parts parts, Manifest newest, EpochClaim epoch_claim)
    : parts_(parts),
      manifest_(std::move(newest)),
      epoch_claim_(std::move(epoch_claim)),
      settled_epoch_(manifest_.epoch) {
  manifest_.members = {};
  manifest_.groups = {};
  manifest_.lost = {};
}

Task<> ManifestKeeper::publish(const CommitLock&) {
  Roster& roster = parts_.roster;
  do {
    if (roster.take_epoch_request()) co_await begin_epoch();
    manifest_.intents = co_await parts_.intents.prepare_manifest();
    co_await write_manifest();
    parts_.intents.manifest_written(manifest_.intents);
  } while (roster.needs_epoch() && !roster.sealed());
  if (roster.sealed()) co_return;
  settled_epoch_ = manifest_.epoch;
  has_published_ = true;
}

Task<> ManifestKeeper::begin_epoch() {
  const Context& context = parts_.context;
  manifest_.ancestors.push_back({manifest_.epoch_id, manifest_.generation});
  for (const uint64_t id : epoch_claim_.epoch_ids) {
    manifest_.ancestors.push_back({id, std::numeric_limits<int64_t>::max()});
  }
  keep_last(manifest_.ancestors, Manifest::kMaxAncestors);
  manifest_.epoch = epoch_claim_.epoch = std::max(manifest_.epoch, epoch_claim_.epoch) + 1;
  manifest_.epoch_id = random_id(context.runtime);
  epoch_claim_.epoch_ids.push_back(manifest_.epoch_id);
  keep_last(epoch_claim_.epoch_ids, EpochClaim::kMaxEpochIds);
  const Buffer page = encode_epoch_claim(context.array(), epoch_claim_);
  epoch_claim_.epoch_ids.clear();

  IoBatch batch(context.runtime);
  parts_.roster.write_all(batch, Geometry::epoch_claim_block(epoch_claim_.epoch % 2, 0), {page, page});
  co_await batch.wait();
  co_await parts_.roster.flush_all();
}

Task<> ManifestKeeper::write_manifest() {
  const Context& context = parts_.context;
  const Roster& roster = parts_.roster;
  ++manifest_.generation;
  Manifest whole = manifest_;
  for (const MemberRef& member : roster.members()) whole.members.push_back(*member);
  for (const auto& [id, group] : parts_.space.groups()) whole.groups.push_back(*group);
  whole.next_group = parts_.space.next_group();
  whole.lost = parts_.damage.list_to_store();
  unsaved_ = false;
  const Buffer pages = encode_manifest(context.array(), context.geometry(), std::move(whole));

  IoBatch batch(context.runtime);
  for (const MemberRef& member : roster.members()) {
    // One that is here and gets no manifest keeps its newest on the side where it is.
    if (!member->online()) continue;
    for (const unsigned copy : {0U, 1U}) {
      roster.write(batch, *member, context.geometry().manifest_start(member->manifest_side, copy),
                   {pages});
    }
    member->manifest_side ^= 1;
  }
  co_await batch.wait();
  co_await roster.flush_all();
}

void ManifestKeeper::save_soon() {
  if (!std::exchange(unsaved_, true)) parts_.wake.notify();
}

void ManifestKeeper::inherit_dead_ends(const ManifestKeeper& halted) {
  std::vector<uint64_t>& ids = epoch_claim_.epoch_ids;
  std::vector<Ancestor> epochs = halted.manifest_.ancestors;
  epochs.push_back({halted.manifest_.epoch_id, halted.manifest_.generation});
  for (const auto& [id, generation] : epochs) {
    if (id != manifest_.epoch_id && std::ranges::count(ids, id) == 0 &&
        std::ranges::count(manifest_.ancestors, id, &Ancestor::epoch_id) == 0) {
      ids.push_back(id);
    }
  }
  epoch_claim_.epoch = std::max(epoch_claim_.epoch, halted.epoch_claim_.epoch);
}

void ManifestKeeper::set_checkpoint(uint64_t commit, uint64_t log_pages,
                                    std::vector<MapRoot> roots) {
  Checkpoint& checkpoint = manifest_.checkpoint;
  require(commit >= checkpoint.commit, "checkpoints go forward");
  checkpoint = {commit, random_id(parts_.context.runtime), checkpoint.log_id, log_pages,
                std::move(roots)};
  parts_.roster.set_checkpoint(commit);
}

void ManifestKeeper::set_size(uint64_t size) {
  require(size % kBlockSize == 0 && size <= parts_.context.geometry().max_size(),
          "the map can describe the volume");
  manifest_.size = size;
  manifest_.jobs.wanted_size = 0;
}

SeatRecord& ManifestKeeper::record_of(SeatId seat) {
  const auto record = std::ranges::find(manifest_.seats, seat, &SeatRecord::id);
  require(record != manifest_.seats.end(), "the seat exists");
  return *record;
}

void ManifestKeeper::add_seat(SeatId seat, uint32_t regions) {
  require(std::ranges::count(manifest_.seats, seat, &SeatRecord::id) == 0, "a new seat is new");
  manifest_.seats.push_back({seat, regions});
}

void ManifestKeeper::resize_seat(SeatId seat, uint32_t regions) {
  record_of(seat).regions = regions;
  // No commit may name the new regions before a manifest does.
  parts_.roster.request_epoch();
}

void ManifestKeeper::remove_seat(SeatId seat) {
  require(parts_.space.free_regions(seat) == record_of(seat).regions, "a seat that goes is empty");
  std::erase_if(manifest_.seats, [&](const SeatRecord& record) { return record.id == seat; });
}

void ManifestKeeper::end_move() {
  manifest_.jobs.moving = false;
  manifest_.jobs.wanted_size = 0;
}

void ManifestKeeper::abandon_move() {
  end_move();
  for (SeatRecord& seat : manifest_.seats) {
    if (seat.use == SeatUse::leaving) seat.use = SeatUse::avoided;
  }
}

void ManifestKeeper::begin_scrub(bool dry_run) {
  JobsRecord& jobs = manifest_.jobs;
  require(!jobs.scrubbing, "one scrub runs at a time");
  jobs.scrubbing = true;
  jobs.dry_run = dry_run;
  jobs.scrub_cursor = 0;
  jobs.scrub = {};
}

void ManifestKeeper::advance_scrub(uint64_t cursor, const ScrubRecord& found) {
  JobsRecord& jobs = manifest_.jobs;
  jobs.scrub_cursor = cursor;
  jobs.scrub.checked += found.checked;
  jobs.scrub.damaged_blocks += found.damaged_blocks;
  jobs.scrub.repaired_blocks += found.repaired_blocks;
}

void ManifestKeeper::end_scrub() {
  JobsRecord& jobs = manifest_.jobs;
  jobs.scrub.unix_seconds = parts_.context.runtime.unix_seconds();
  jobs.last_scrub = jobs.scrub;
  jobs.scrubbing = false;
}

}  // namespace nmraid
