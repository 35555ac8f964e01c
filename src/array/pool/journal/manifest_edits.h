#pragma once

#include <vector>

#include "format/manifest.h"

namespace nmraid::edit {

// Every way in which the manifest changes. An edit is seen at once, and durable later.

enum class Saved : uint8_t {
  now,                 // Journal::apply() returns when it is durable.
  with_checkpoint,     // The same, by way of a checkpoint.
  soon,                // Within a second.
  with_next_manifest,  // It is part of a larger change, or its loss costs only work.
};

// Also ends the wait for a longer reservation at 0.
struct Reserve {
  static constexpr Saved kSaved = Saved::now;
  uint64_t length;
};

// Begins a move that makes room for the reservation at 0 to be this long.
struct WantRoom {
  static constexpr Saved kSaved = Saved::now;
  uint64_t length;
};

// Begins the move. Gives up the spare room and the growth that no longer fit.
struct Reshape {
  static constexpr Saved kSaved = Saved::now;
  Shape shape;
};

// Begins moving their stripes away. Gives up as much of the spare room as that takes.
struct DrainSeats {
  static constexpr Saved kSaved = Saved::now;
  std::vector<SeatId> seats;
  SeatUse use;
};

// The room that was wanted is no longer to be had.
struct DropGrowth {
  static constexpr Saved kSaved = Saved::with_next_manifest;
};

struct AddSeat {
  static constexpr Saved kSaved = Saved::with_next_manifest;
  SeatId seat;
  uint32_t regions;
};

// No group has a region that the seat loses.
struct ResizeSeat {
  static constexpr Saved kSaved = Saved::with_next_manifest;
  SeatId seat;
  uint32_t regions;
};

struct ReopenSeat {
  static constexpr Saved kSaved = Saved::with_next_manifest;
  SeatId seat;
};

struct RemoveSeat {
  static constexpr Saved kSaved = Saved::with_next_manifest;
  SeatId seat;
};

struct BeginMove {
  static constexpr Saved kSaved = Saved::with_next_manifest;
};

struct EndMove {
  static constexpr Saved kSaved = Saved::with_checkpoint;
};

// Seats that were leaving stay, and are avoided.
struct AbandonMove {
  static constexpr Saved kSaved = Saved::with_next_manifest;
};

struct BeginScrub {
  static constexpr Saved kSaved = Saved::now;
  bool dry_run;
};

struct AdvanceScrub {
  static constexpr Saved kSaved = Saved::with_next_manifest;
  uint64_t cursor;
  ScrubRecord found;
};

struct EndScrub {
  static constexpr Saved kSaved = Saved::now;
};

struct AbandonScrub {
  static constexpr Saved kSaved = Saved::with_next_manifest;
};

struct PauseJobs {
  static constexpr Saved kSaved = Saved::with_next_manifest;
  bool paused;
  bool also_rebuild;
};

// Of a rebuild at least, and with no command.
struct LiftPause {
  static constexpr Saved kSaved = Saved::soon;
  bool of_all_jobs;
};

struct LimitJobs {
  static constexpr Saved kSaved = Saved::now;
  uint64_t rate;
};

struct NameCache {
  static constexpr Saved kSaved = Saved::now;
  uint64_t id;
};

struct ForgetCache {
  static constexpr Saved kSaved = Saved::with_checkpoint;
};

// The tables and the map are durable up to this commit.
struct BeginRedoLog {
  static constexpr Saved kSaved = Saved::now;
  uint64_t commit;
  // Of the headers in the log that ends.
  uint64_t log_pages;
  std::vector<MapRoot> roots;
};

// Every page is durable on its new homes.
struct MoveMap {
  static constexpr Saved kSaved = Saved::now;
  MapHomes homes;
};

// The redo log is empty, and all members that are here have the labels of format 2.
struct EnterFormat2 {
  static constexpr Saved kSaved = Saved::now;
  LogDivision division;
};

// All members that are here have the labels of format 3.
struct EnterFormat3 {
  static constexpr Saved kSaved = Saved::now;
};

// Comes before the catalog's first commit.
struct BeginCatalog {
  static constexpr Saved kSaved = Saved::now;
};

// Opens the ring, closes it, or revokes some of its writes.
struct ReviseBacklog {
  static constexpr Saved kSaved = Saved::now;
  BacklogRecord record;
};

// Nothing: as much as the stripes have.
struct SetLogParity {
  static constexpr Saved kSaved = Saved::with_next_manifest;
  std::optional<uint32_t> parity;
};

}  // namespace nmraid::edit
