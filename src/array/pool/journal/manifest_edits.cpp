// What each edit checks and changes.

#include <algorithm>

#include "array/pool/journal/manifest_keeper.h"

namespace nmraid {

void ManifestKeeper::make(const edit::Reserve& change) {
  require(change.length <= parts_.context.geometry().max_size(),
          "the map can describe every reserved stripe");
  require(!manifest_.backlog.open() ||
              change.length <= BacklogArea(parts_.context.geometry()).addresses().offset,
          "no volume grows into an open ring");
  parts_.reservations.set_first_length(change.length);
  manifest_.jobs.wanted_size = 0;
}

void ManifestKeeper::make(const edit::WantRoom& change) {
  manifest_.jobs.wanted_size = change.length;
  manifest_.jobs.moving = true;
}

void ManifestKeeper::make(const edit::Reshape& change) {
  require(log_areas().take(*parts_.space.layout(change.shape)),
          "a patch of every shape fits the redo log");
  const uint64_t most = std::max(parts_.reservations.bytes(),
                                 parts_.space.capacity(change.shape, manifest_.spare_room));
  manifest_.shape = change.shape;
  if (manifest_.jobs.wanted_size > most) manifest_.jobs.wanted_size = 0;
  fit_spare_room();
  manifest_.jobs.moving = true;
}

void ManifestKeeper::make(const edit::DrainSeats& change) {
  require(change.use != SeatUse::open, "a seat that is drained is not open");
  for (const SeatId seat : change.seats) record_of(seat).use = change.use;
  manifest_.jobs.moving = true;
  fit_spare_room();
  parts_.wake.notify();
}

void ManifestKeeper::make(const edit::DropGrowth&) {
  manifest_.jobs.wanted_size = 0;
}

void ManifestKeeper::make(const edit::AddSeat& change) {
  require(std::ranges::count(manifest_.seats, change.seat, &SeatRecord::id) == 0,
          "a new seat is new");
  manifest_.seats.push_back({change.seat, change.regions});
}

void ManifestKeeper::make(const edit::ResizeSeat& change) {
  record_of(change.seat).regions = change.regions;
  // No commit may name the new regions before a manifest does.
  parts_.roster.request_epoch();
}

void ManifestKeeper::make(const edit::ReopenSeat& change) {
  record_of(change.seat).use = SeatUse::open;
}

void ManifestKeeper::make(const edit::RemoveSeat& change) {
  require(parts_.space.free_regions(change.seat) == record_of(change.seat).regions,
          "a seat that goes is empty");
  std::erase_if(manifest_.seats,
                [&](const SeatRecord& record) { return record.id == change.seat; });
}

void ManifestKeeper::make(const edit::BeginMove&) {
  manifest_.jobs.moving = true;
}

void ManifestKeeper::make(const edit::EndMove&) {
  manifest_.jobs.moving = false;
  manifest_.jobs.wanted_size = 0;
}

void ManifestKeeper::make(const edit::AbandonMove&) {
  make(edit::EndMove{});
  for (SeatRecord& seat : manifest_.seats) {
    if (seat.use == SeatUse::leaving) seat.use = SeatUse::avoided;
  }
}

void ManifestKeeper::make(const edit::BeginScrub& change) {
  JobsRecord& jobs = manifest_.jobs;
  require(!jobs.scrubbing, "one scrub runs at a time");
  jobs.scrubbing = true;
  jobs.dry_run = change.dry_run;
  jobs.scrub_cursor = 0;
  jobs.scrub = {};
  for (const MemberRef& member : parts_.roster.members())
    member->health.verdict = ScrubVerdict::clean;
}

void ManifestKeeper::make(const edit::AdvanceScrub& change) {
  JobsRecord& jobs = manifest_.jobs;
  jobs.scrub_cursor = change.cursor;
  jobs.scrub.checked += change.found.checked;
  jobs.scrub.damaged_blocks += change.found.damaged_blocks;
  jobs.scrub.repaired_blocks += change.found.repaired_blocks;
}

void ManifestKeeper::make(const edit::EndScrub&) {
  JobsRecord& jobs = manifest_.jobs;
  jobs.scrub.unix_seconds = parts_.context.runtime.unix_seconds();
  jobs.last_scrub = jobs.scrub;
  jobs.scrubbing = false;
}

void ManifestKeeper::make(const edit::AbandonScrub&) {
  manifest_.jobs.scrubbing = false;
}

void ManifestKeeper::make(const edit::PauseJobs& change) {
  manifest_.jobs.paused = change.paused;
  manifest_.jobs.rebuild_paused = change.also_rebuild;
}

void ManifestKeeper::make(const edit::LiftPause& change) {
  manifest_.jobs.rebuild_paused = false;
  if (change.of_all_jobs) manifest_.jobs.paused = false;
}

void ManifestKeeper::make(const edit::LimitJobs& change) {
  manifest_.jobs.rate = change.rate;
}

void ManifestKeeper::make(const edit::NameCache& change) {
  manifest_.cache_id = change.id;
}

void ManifestKeeper::make(const edit::ForgetCache&) {
  manifest_.cache_id = 0;
}

void ManifestKeeper::make(const edit::BeginRedoLog& change) {
  Checkpoint& checkpoint = manifest_.checkpoint;
  require(change.commit >= checkpoint.commit, "checkpoints go forward");
  checkpoint = {change.commit, random_id(parts_.context.runtime), checkpoint.log_id,
                change.log_pages, change.roots};
  parts_.roster.set_checkpoint(change.commit);
}

void ManifestKeeper::make(const edit::MoveMap& change) {
  manifest_.map_homes = change.homes;
  manifest_.map_has_moved = true;
}

void ManifestKeeper::make(const edit::EnterFormat2& change) {
  require(manifest_.format() == 1, "an array is upgraded once");
  manifest_.division = change.division;
  require(log_areas().take(*parts_.space.layout(manifest_.shape)),
          "a start accepts the manifest of format 2");
  parts_.roster.request_epoch();
}

void ManifestKeeper::make(const edit::EnterFormat3&) {
  require(manifest_.format() == 2, "format 3 follows format 2");
  manifest_.format_3 = true;
  parts_.roster.request_epoch();
}

void ManifestKeeper::make(const edit::BeginCatalog&) {
  require(manifest_.format() >= 3, "older formats have no catalog");
  manifest_.has_catalog = true;
}

void ManifestKeeper::make(const edit::ReviseBacklog& change) {
  const ByteRange ring = BacklogArea(parts_.context.geometry()).addresses();
  require(manifest_.format() >= 3 && parts_.reservations.first_length() <= ring.offset,
          "the ring has its stripe numbers to itself");
  manifest_.backlog = change.record;
  parts_.reservations.set_backlog(change.record.open() ? ring : ByteRange());
}

void ManifestKeeper::make(const edit::SetLogParity& change) {
  manifest_.log_parity = change.parity;
}

void ManifestKeeper::fit_spare_room() {
  while (manifest_.spare_room > 0 && parts_.space.capacity(manifest_.shape, manifest_.spare_room) <
                                         parts_.reservations.bytes()) {
    --manifest_.spare_room;
  }
}

SeatRecord& ManifestKeeper::record_of(SeatId seat) {
  const auto record = std::ranges::find(manifest_.seats, seat, &SeatRecord::id);
  require(record != manifest_.seats.end(), "the seat exists");
  return *record;
}

}  // namespace nmraid
