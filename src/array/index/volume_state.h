#pragma once

#include <map>
#include <memory>
#include <optional>
#include <set>

#include "async/sync.h"
#include "format/catalog.h"
#include "format/index_page.h"

namespace nmraid {

// What writes may take when they go home.
struct Need {
  uint64_t homes = 0;
  uint64_t kept_blocks = 0;
  uint64_t records = 0;

  Need operator+(const Need& other) const {
    return {homes + other.homes, kept_blocks + other.kept_blocks, records + other.records};
  }
  Need operator-(const Need& other) const {
    return {homes - other.homes, kept_blocks - other.kept_blocks, records - other.records};
  }
  bool operator==(const Need&) const = default;
};

// A volume's part of the array's room, in slots. The Ledger keeps it.
struct Account {
  struct Share {
    // What is written or claimed.
    uint64_t taken = 0;
    // That, and what is reserved.
    uint64_t wanted = 0;
    // How much of what is reserved its snapshots may have borrowed.
    uint64_t lendable = 0;
    // The part of `taken` that is claimed for kept blocks and pages.
    uint64_t estimated = 0;
  };

  // Written stripes.
  uint64_t homes = 0, keep = 0, trash = 0;
  // For the cached writes by stripe of the pool, and their sum with the claims of walks.
  std::map<uint64_t, Need> claims;
  Need claimed;
  Share share;
};

// One volume, as one session knows it. The catalog's part is what has been committed.
struct VolumeState {
  static constexpr uint64_t kWholeLock = 1U << 20;

  explicit VolumeState(Runtime& runtime)
      : lock(runtime, kWholeLock), pages_read(runtime), batch_done(runtime) {}

  bool destroyed() const { return record.name.empty(); }
  bool indexed() const { return !record.keep.empty(); }
  bool is_rollback(const BaseRecord& base) const { return base.volume == record.id; }
  // Whether another volume reads one of its snapshots.
  bool has_clones() const;
  bool needs_index() const {
    return destroyed() ? has_clones() : !live_marks.empty() || !record.bases.empty();
  }
  // Whether a name leads to its snapshot of this era, or with kPresent to itself.
  bool shows(Era era) const;
  // Whether the admin knows of anything that may take the room that it has reserved.
  bool may_lack_room() const;
  // Whether anything but its own rollbacks reads its kept blocks.
  bool shares_kept_blocks() const;
  // Whether another rollback follows this one with no mark in between, so that nobody sees it.
  bool is_overtaken(const BaseRecord& base) const;
  // The newest base that a reader at this era sees.
  const BaseRecord* base_before(Era era) const;
  const MarkRecord* find_mark(const std::string& name) const;
  // The first mark or base after this era, or kPresent.
  Era next_boundary(Era era) const;
  // Sorts one mark into the sets below, or takes it out if it has gone.
  void classify(Era era);

  VolumeRecord record;
  std::map<Era, MarkRecord> marks;
  std::map<std::string, Era> mark_names;
  // How many bases have each snapshot as their source.
  std::map<Era, unsigned> sources;
  // The snapshots that a name or a base still leads to, and those with the bookmarks.
  std::set<Era> snapshots, live_marks;
  // Marks that a walk has to clear away, or their kept blocks.
  std::set<Era> to_clear;
  // The era of a snapshot that is about to be committed.
  Era coming_snapshot = kPresent;
  // Rises whenever its size is set.
  uint64_t resizes = 0;

  // Whoever changes the index or the homes of an indexed volume holds all of this. A reader takes
  // one unit, and only if `version` has risen under it twice.
  Semaphore lock;
  uint64_t version = 0;
  // The first of each run of the index's pages that is being read ahead.
  std::set<uint64_t> pages_on_their_way;
  Signal pages_read;
  // Nothing until it has been read.
  std::optional<IndexHead> head;
  // No stripe of the keep before this one is free.
  uint64_t first_free = 1;
  // How many blocks the last batch could take.
  uint64_t batch_blocks = UINT32_MAX;
  struct Waiting;
  std::deque<Waiting*> waiting;
  bool batch_running = false;
  Signal batch_done;

  Account account;
  // The snapshots with lost blocks.
  std::set<Era> damaged;
};

using StateRef = std::shared_ptr<VolumeState>;

// The last of `eras` up to `era`, or 0; and the first after it, or kPresent.
inline Era last_through(const std::set<Era>& eras, Era era) {
  const auto next = eras.upper_bound(era);
  return next == eras.begin() ? 0 : *std::prev(next);
}
inline Era first_after(const std::set<Era>& eras, Era era) {
  const auto next = eras.upper_bound(era);
  return next == eras.end() ? kPresent : *next;
}

}  // namespace nmraid
