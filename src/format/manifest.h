#pragma once

#include <algorithm>
#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "format/backlog_ring.h"
#include "format/geometry.h"
#include "format/group.h"
#include "format/log_areas.h"
#include "format/map_page.h"
#include "format/member_health.h"
#include "format/scrub_record.h"

namespace nmraid {

// A gap that starts here covers no stripe.
inline constexpr uint64_t kPastAllStripes = kAllStripes - 1;

// Writes that a member missed: every stripe from `first_stripe` on that was last written by commit
// `since` or a later one. With `since` 0 the member holds nothing there.
struct Gap {
  uint64_t first_stripe = 0;
  uint64_t since = 0;
  // It may have missed nothing: a power cut leaves the same traces as a slightly old copy.
  bool doubtful = false;

  // A blank member.
  static Gap everything() { return {}; }
  // All that was committed since the checkpoint at this commit.
  static Gap after(uint64_t checkpoint, bool doubtful = false) {
    return {0, checkpoint + 1, doubtful};
  }
  // A new seat, which holds no stripe yet and lacks only the map.
  static Gap map_only() { return {kPastAllStripes, 0}; }
  // Those of a member that the admin has given up. The second adds nothing to the first, so no
  // other member has both.
  static std::vector<Gap> given_up() { return {everything(), map_only()}; }

  bool operator==(const Gap&) const = default;
};

enum class Presence : uint8_t {
  active,   // Gets every write.
  missing,  // Was not there, or went away.
  failed,   // Returned an error, or hung.
  ejected,  // Failed by the admin, and only the admin takes it back.
};

// What becomes of a member while its seat changes hands.
struct Succession {
  // If it gives up the seat, it becomes a spare, and does not leave.
  bool spare_afterwards = false;
  // `replace` has seated it, so a cancel takes it out even when the old member is away.
  bool by_replace = false;
  // The admin has cancelled its replacement, so no spare steps in for as long as it is online.
  bool kept = false;

  bool operator==(const Succession&) const = default;
};

struct MemberRecord {
  static constexpr size_t kMaxPathLength = 4096;

  uint16_t id = 0;
  // kNoSeat for a spare or a log member. A seat has two members while one replaces the other.
  SeatId seat = kNoSeat;
  Uuid uuid{};
  Presence presence = Presence::active;
  // It leaves once another member of its seat is complete.
  bool replaced = false;
  uint64_t size = 0;
  // Only a hint.
  std::string path;
  uint64_t read_errors = 0;
  uint64_t write_errors = 0;
  uint64_t checksum_errors = 0;
  std::vector<Gap> gaps;
  MemberHealth health{};
  Succession succession{};
  // Bytes for which a discard has been sent and not answered, or is about to be sent.
  std::vector<ByteRange> discarding{};
  // It holds copies of the intent log's small records, and nothing else.
  bool for_log = false;
};

enum class SeatUse : uint8_t {
  open,
  avoided,  // Its stripes move away, and it gets new ones only when no other seat can.
  leaving,  // Its stripes move away, and then it goes.
};

struct SeatRecord {
  SeatId id = 0;
  uint32_t regions = 0;
  SeatUse use = SeatUse::open;
};

// An epoch that this one descends from, and the last generation of it that it knows.
struct Ancestor {
  uint64_t epoch_id = 0;
  uint64_t generation = 0;
};

struct MapRoot {
  uint64_t directory = 0;
  PageRef ref = 0;
};

struct JobsRecord {
  // `paused` holds scrubs and reshapes, and a rebuild only with `rebuild_paused`.
  bool paused = false;
  bool rebuild_paused = false;
  uint64_t rate = 0;
  bool moving = false;
  // The size to take once moving has made room for it; 0 for none.
  uint64_t wanted_size = 0;
  bool scrubbing = false;
  bool dry_run = false;
  uint64_t scrub_cursor = 0;
  ScrubRecord scrub;
  ScrubRecord last_scrub;
};

// The point from which the log is replayed.
struct Checkpoint {
  // The last commit that the map and the tables hold.
  uint64_t commit = 0;
  // Tags the commit headers that follow.
  uint64_t log_id = 0;
  uint64_t previous_log_id = 0;
  uint64_t previous_log_pages = 0;
  std::vector<MapRoot> roots;
};

// The intent log that is in use. With no holders it is closed, and holds nothing.
struct IntentLogRecord {
  static constexpr uint32_t kMostDataPieces = 16;
  static constexpr uint32_t kMostHolders = 256;

  uint64_t id = 0;
  uint8_t half = 0;
  // At least this many records were durable.
  uint64_t records = 0;
  // The parity pieces of each record, and so how many holders it can do without.
  uint32_t parity = 0;
  std::vector<Uuid> holders;
  // So many of the holders, the last, are log members. Each gets a copy of every small record, and
  // other holders get the rest of its `copies`.
  uint32_t log_members = 0;
  uint32_t copies = 0;

  bool open() const { return !holders.empty(); }
  uint32_t seated() const { return static_cast<uint32_t>(holders.size()) - log_members; }
  uint32_t data() const { return seated() - parity; }
  // How many more holders can go, when those at these places in the list have.
  int margin(const std::vector<bool>& gone) const;
};

// Which seats have which leaves of the map: `copies` of them in turn. With no seats, every member
// has every page twice.
struct MapHomes {
  uint32_t copies = 0;
  std::vector<SeatId> seats;

  bool everywhere() const { return seats.empty(); }
  // Whether the seat has the page at `block` of map area number `area`.
  bool has(SeatId seat, uint64_t block, unsigned area) const;
  bool operator==(const MapHomes&) const = default;
};

// The root of all metadata. Of two manifests, the newer has the higher epoch, or else generation.
struct Manifest {
  static constexpr size_t kMaxAncestors = 512;
  static constexpr size_t kMaxLostRanges = 2048;
  static constexpr size_t kMaxMembers = 320;

  // Changes whenever the set of active members does, and at every writable start.
  uint64_t epoch = 0;
  uint64_t epoch_id = 0;
  uint64_t generation = 0;
  std::vector<Ancestor> ancestors;
  // Names the write cache that may hold acknowledged writes; 0 after a clean stop.
  uint64_t cache_id = 0;

  uint64_t size = 0;
  // For new groups.
  Shape shape;
  uint32_t spare_room = 0;
  Checkpoint checkpoint;
  std::vector<SeatRecord> seats;
  std::vector<MemberRecord> members;
  uint64_t next_group = 1;
  std::vector<GroupRecord> groups;
  JobsRecord jobs;
  std::vector<ByteRange> lost;

  // Set from the moment that the array is in format 2, which the labels announce before.
  std::optional<LogDivision> division;
  IntentLogRecord intents;
  MapHomes map_homes;
  // Whether map_homes have ever changed.
  bool map_has_moved = false;

  // Likewise for format 3.
  bool format_3 = false;
  // The catalog may have been written. Then `size` is only what the first volume began with.
  bool has_catalog = false;
  BacklogRecord backlog;
  // If the admin lets log members alone answer a flush: how many of them it has to outlast.
  std::optional<uint32_t> log_parity;

  uint32_t parity_of_log() const {
    return std::min(log_parity.value_or(UINT32_MAX), shape.tolerance());
  }
  uint32_t format() const { return format_3 ? 3 : division ? 2 : 1; }
  LogAreas log_areas(const Geometry& geometry) const {
    return {geometry, division ? &*division : nullptr};
  }

  bool newer_than(const Manifest& other) const {
    return epoch != other.epoch ? epoch > other.epoch : generation > other.generation;
  }
  const MemberRecord* find_member(const Uuid& uuid) const;
};

// Fits the geometry's manifest area, if need be by leaving out the members' paths, and then the
// sections that are only hints.
Buffer encode_manifest(const Uuid& array, const Geometry& geometry, Manifest manifest);
// How many pages the manifest that begins with `block` has; 0 when none begins there.
uint64_t manifest_pages(const Uuid& array, const Geometry& geometry, const Buffer& block);
std::optional<Manifest> decode_manifest(const Uuid& array, const Geometry& geometry,
                                        const Buffer& blocks);

}  // namespace nmraid
