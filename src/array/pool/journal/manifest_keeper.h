#pragma once

#include "array/pool/placement/space.h"
#include "array/pool/journal/commit_lock.h"
#include "array/pool/intents/intent_log.h"
#include "array/pool/journal/known_damage.h"
#include "format/label.h"

namespace nmraid {

// The one place where the manifest changes, and from which it reaches the members.
//
// An edit is seen at once, and is durable after the next publish(). The members, the groups and the
// lost ranges are not kept here: publish() gathers them from their owners.
class ManifestKeeper {
 public:
  struct Parts {
    const Context& context;
    Roster& roster;
    const Space& space;
    const KnownDamage& damage;
    IntentLog& intents;
    Signal& wake;
  };

  ManifestKeeper(Parts parts, Manifest newest, EpochClaim epoch_claim);

  const Manifest& manifest() const { return manifest_; }
  // The last epoch that is known to be durable on all its members.
  uint64_t settled_epoch() const { return settled_epoch_; }
  // Whether a manifest of its own has become durable.
  bool has_published() const { return has_published_; }
  bool unsaved() const { return unsaved_; }

  // Writes the manifest to every online member, in a new epoch when the members have changed, and
  // again for as long as some drop out meanwhile. Afterwards it is durable, or the store has
  // halted.
  Task<> publish(const CommitLock& lock);
  // There is news that need not be durable at once.
  void save_soon();
  // Epochs that a halted store began may have reached members that are away now. Nothing was
  // committed in them, so those members must not count as diverged.
  void inherit_dead_ends(const ManifestKeeper& halted);

  void set_cache_id(uint64_t id) { manifest_.cache_id = id; }
  // Begins an empty log with a new id. The old one had `log_pages` of headers.
  void set_checkpoint(uint64_t commit, uint64_t log_pages, std::vector<MapRoot> roots);
  // Also ends the wait for a larger size.
  void set_size(uint64_t size);
  // The log is empty, and all members that are here have the labels of format 2.
  void enter_format_2(const LogDivision& division) { manifest_.division = division; }
  void set_map_homes(MapHomes homes) {
    manifest_.map_homes = std::move(homes);
    manifest_.map_has_moved = true;
  }
  void set_shape(const Shape& shape) { manifest_.shape = shape; }
  void set_spare_room(uint32_t seats) { manifest_.spare_room = seats; }

  void add_seat(SeatId seat, uint32_t regions);
  // No group has a region that the seat loses.
  void resize_seat(SeatId seat, uint32_t regions);
  void set_seat_use(SeatId seat, SeatUse use) { record_of(seat).use = use; }
  void remove_seat(SeatId seat);

  void begin_move() { manifest_.jobs.moving = true; }
  // The size to take once the move has made room; 0 for none.
  void want_size(uint64_t size) { manifest_.jobs.wanted_size = size; }
  void end_move();
  // Seats that were leaving stay, and are avoided.
  void abandon_move();

  void begin_scrub(bool dry_run);
  void advance_scrub(uint64_t cursor, const ScrubRecord& found);
  void end_scrub();
  void abandon_scrub() { manifest_.jobs.scrubbing = false; }

  void pause_jobs(bool paused) { manifest_.jobs.paused = paused; }
  void pause_rebuild(bool paused) { manifest_.jobs.rebuild_paused = paused; }
  void limit_jobs(uint64_t rate) { manifest_.jobs.rate = rate; }

 private:
  SeatRecord& record_of(SeatId seat);
  Task<> begin_epoch();
  Task<> write_manifest();

  Parts parts_;
  Manifest manifest_;
  // The highest epoch announced, and the ids of those that never began.
  EpochClaim epoch_claim_;
  uint64_t settled_epoch_;
  bool has_published_ = false;
  bool unsaved_ = false;
};

}  // namespace nmraid
