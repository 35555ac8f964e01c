#include "format/manifest.h"

#include <algorithm>
#include <set>

#include "base/checksum.h"
#include "format/stripe_layout.h"
#include "format/wire.h"

namespace nmraid {

template <typename Wire>
void fields(Wire& wire, Gap& gap) {
  wire(gap.first_stripe, gap.since, gap.doubtful);
}

template <typename Wire>
void fields(Wire& wire, MemberRecord& member) {
  wire(member.id, member.seat, member.uuid, member.presence, member.replaced, member.size,
       member.path, member.read_errors, member.write_errors, member.checksum_errors, member.gaps);
}

template <typename Wire>
void fields(Wire& wire, MemberHealth& health) {
  wire(health.recent_errors, health.errors_time, health.dropouts, health.dropout_time,
       health.damage, health.verdict);
}

template <typename Wire>
void fields(Wire& wire, Succession& succession) {
  wire(succession.spare_afterwards, succession.by_replace, succession.kept);
}

template <typename Wire>
void fields(Wire& wire, SeatRecord& seat) {
  wire(seat.id, seat.regions, seat.use);
}

template <typename Wire>
void fields(Wire& wire, Ancestor& ancestor) {
  wire(ancestor.epoch_id, ancestor.generation);
}

template <typename Wire>
void fields(Wire& wire, MapRoot& root) {
  wire(root.directory, root.ref);
}

template <typename Wire>
void fields(Wire& wire, ScrubRecord& scrub) {
  wire(scrub.checked, scrub.damaged_blocks, scrub.repaired_blocks, scrub.unix_seconds);
}

template <typename Wire>
void fields(Wire& wire, JobsRecord& jobs) {
  wire(jobs.paused, jobs.rate, jobs.moving, jobs.wanted_size, jobs.scrubbing, jobs.dry_run,
       jobs.scrub_cursor, jobs.scrub, jobs.last_scrub);
}

template <typename Wire>
void fields(Wire& wire, Checkpoint& checkpoint) {
  wire(checkpoint.commit, checkpoint.log_id, checkpoint.previous_log_id,
       checkpoint.previous_log_pages, checkpoint.roots);
}

template <typename Wire>
void fields(Wire& wire, ByteRange& range) {
  wire(range.offset, range.length);
}

template <typename Wire>
void fields(Wire& wire, BacklogStep& step) {
  wire(step.first_stripe, step.revoked_before);
}

template <typename Wire>
void fields(Wire& wire, Manifest& manifest) {
  wire(manifest.epoch, manifest.epoch_id, manifest.generation, manifest.ancestors,
       manifest.cache_id, manifest.size, manifest.shape, manifest.spare_room, manifest.checkpoint,
       manifest.seats, manifest.members, manifest.next_group, manifest.groups, manifest.jobs,
       manifest.lost);
}

namespace {

// Sections follow the fields above, where release 1.0 does not look. A reader skips the tags
// that it does not know, and the bytes after the fields that it knows.
enum class SectionTag : uint16_t {
  member_health = 1,
  succession = 2,
  rebuild_pause = 3,
  discards = 4,
  format_2 = 100,
  format_3 = 101,
  backlog = 102,
  log_members = 103
};

// The fields of each section, for both directions.
template <typename Wire>
void section_fields(Wire& wire, SectionTag tag, Manifest& manifest) {
  switch (tag) {
    case SectionTag::format_2: {
      LogDivision& division = manifest.division ? *manifest.division : manifest.division.emplace();
      IntentLogRecord& log = manifest.intents;
      wire(division.header_blocks, division.redo_blocks, log.id, log.half, log.records, log.parity,
           log.holders, manifest.map_homes.copies, manifest.map_homes.seats,
           manifest.map_has_moved);
      break;
    }
    case SectionTag::format_3:
      manifest.format_3 = true;
      wire(manifest.has_catalog);
      break;
    case SectionTag::backlog: {
      BacklogRecord& backlog = manifest.backlog;
      wire(backlog.id, backlog.tail, backlog.steps, backlog.abandoned);
      break;
    }
    case SectionTag::log_members: {
      uint32_t parity = manifest.log_parity.value_or(UINT32_MAX);
      wire(parity, manifest.intents.log_members, manifest.intents.copies);
      if (parity != UINT32_MAX) manifest.log_parity = parity;
      for (MemberRecord& member : manifest.members) wire(member.for_log);
      break;
    }
    case SectionTag::member_health:
      for (MemberRecord& member : manifest.members) wire(member.health);
      break;
    case SectionTag::succession:
      for (MemberRecord& member : manifest.members) wire(member.succession);
      break;
    case SectionTag::discards:
      for (MemberRecord& member : manifest.members) wire(member.discarding);
      break;
    case SectionTag::rebuild_pause:
      wire(manifest.jobs.rebuild_paused);
      break;
  }
}

enum class Hints : uint8_t { kept, left_out };

// A hint is a section without which no data is at risk.
std::vector<SectionTag> sections_to_write(const Manifest& manifest, Hints hints) {
  std::vector<SectionTag> tags;
  if (hints == Hints::kept) {
    tags = {SectionTag::member_health, SectionTag::succession, SectionTag::rebuild_pause};
  }
  const auto discarding = [](const MemberRecord& member) { return !member.discarding.empty(); };
  if (std::ranges::any_of(manifest.members, discarding)) tags.push_back(SectionTag::discards);
  if (manifest.division) tags.push_back(SectionTag::format_2);
  if (manifest.format_3) tags.push_back(SectionTag::format_3);
  if (manifest.backlog.open()) tags.push_back(SectionTag::backlog);
  if (manifest.intents.log_members > 0 ||
      std::ranges::any_of(manifest.members, &MemberRecord::for_log))
    tags.push_back(SectionTag::log_members);
  return tags;
}

std::vector<uint8_t> manifest_to_wire(Manifest& manifest, Hints hints) {
  WireWriter writer;
  writer(manifest);
  for (const SectionTag tag : sections_to_write(manifest, hints)) {
    WireWriter section;
    section_fields(section, tag, manifest);
    writer(tag, section.take());
  }
  return writer.take();
}

// What a manifest of release 1.0 implies.
void assume_no_sections(Manifest& manifest) {
  for (MemberRecord& member : manifest.members) {
    member.health.recent_errors = static_cast<uint32_t>(
        std::min<uint64_t>(member.read_errors + member.checksum_errors, UINT32_MAX));
  }
  JobsRecord& jobs = manifest.jobs;
  jobs.rebuild_paused = jobs.paused && !jobs.moving && !jobs.scrubbing;
}

bool manifest_from_wire(Bytes bytes, Manifest& manifest) {
  WireReader reader(bytes);
  reader(manifest);
  assume_no_sections(manifest);
  while (reader.ok() && !reader.at_end()) {
    SectionTag tag{};
    std::vector<uint8_t> contents;
    reader(tag, contents);
    WireReader section(contents);
    section_fields(section, tag, manifest);
    if (!section.ok()) return false;
  }
  return reader.ok();
}

bool members_make_sense(const Geometry& geometry, const Manifest& manifest) {
  std::set<SeatId> seats;
  uint64_t regions = 0;
  for (const SeatRecord& seat : manifest.seats) {
    regions += seat.regions;
    if (seat.id >= Manifest::kMaxMembers || seat.use > SeatUse::leaving ||
        !seats.insert(seat.id).second) {
      return false;
    }
  }
  std::set<uint16_t> ids;
  std::set<Uuid> uuids;
  std::set<SeatId> taken;
  for (const MemberRecord& member : manifest.members) {
    if (member.seat != kNoSeat) taken.insert(member.seat);
    if (member.for_log && (member.seat != kNoSeat || !manifest.format_3)) return false;
    if (member.presence > Presence::ejected || member.health.damage > MemberDamage::unrepairable ||
        member.health.verdict > ScrubVerdict::damaged || !ids.insert(member.id).second ||
        !uuids.insert(member.uuid).second) {
      return false;
    }
  }
  return taken == seats && seats.size() >= manifest.shape.width() &&
         ids.size() <= Manifest::kMaxMembers && regions <= geometry.max_regions();
}

bool format_2_makes_sense(const Geometry& geometry, const Manifest& manifest) {
  if (!manifest.division) return !manifest.format_3;
  const IntentLogRecord& log = manifest.intents;
  const bool log_fits = log.holders.size() <= IntentLogRecord::kMostHolders &&
                        log.log_members < log.holders.size() && log.parity < log.seated() &&
                        log.log_members <= log.copies && log.copies <= log.holders.size() &&
                        log.data() <= IntentLogRecord::kMostDataPieces;
  const MapHomes& homes = manifest.map_homes;
  const auto exists = [](SeatId seat) { return seat < Manifest::kMaxMembers; };
  return manifest.division->plausible(geometry) &&
         manifest.log_areas(geometry).take(StripeLayout(geometry, manifest.shape)) &&
         log.half <= 1 && (!log.open() || log_fits) && homes.copies <= homes.seats.size() &&
         (homes.everywhere() || homes.copies > 0) && std::ranges::all_of(homes.seats, exists);
}

// Groups are checked when the log has been replayed, since only then is it known which are in use.
bool makes_sense(const Geometry& geometry, const Manifest& manifest) {
  const auto root_fits = [&](const MapRoot& root) {
    return root.directory <= leaves_that_fit(geometry.map_blocks) / kDirectoryEntries;
  };
  const BacklogRecord& backlog = manifest.backlog;
  if (backlog.open() && (!manifest.format_3 || !backlog.plausible(geometry) ||
                         manifest.size > BacklogArea(geometry).addresses().offset))
    return false;
  const uint64_t end = manifest.has_catalog || backlog.open() ? geometry.max_size() : manifest.size;
  const auto range_fits = [&](const ByteRange& range) {
    return range.offset <= end && range.length <= end - range.offset &&
           (range.offset | range.length) % kBlockSize == 0;
  };
  const auto size_fits = [&](uint64_t size) {
    return size <= geometry.max_size() && size % kBlockSize == 0;
  };
  return !StripeLayout::problem(geometry, manifest.shape) && size_fits(manifest.size) &&
         size_fits(manifest.jobs.wanted_size) && manifest.next_group > 0 &&
         manifest.next_group <= kGroupIdLimit && manifest.spare_room <= Manifest::kMaxMembers &&
         std::ranges::all_of(manifest.checkpoint.roots, root_fits) &&
         std::ranges::all_of(manifest.lost, range_fits) && members_make_sense(geometry, manifest) &&
         format_2_makes_sense(geometry, manifest);
}

}  // namespace

bool MapHomes::has(SeatId seat, uint64_t block, unsigned area) const {
  if (everywhere()) return true;
  const auto found = std::ranges::find(seats, seat);
  if (area != 0 || found == seats.end()) return false;
  const uint64_t page = block / 2;
  // All that lies below a directory depends on it.
  if (page % (kDirectoryEntries + 1) == 0) return true;
  return (page + static_cast<uint64_t>(found - seats.begin())) % seats.size() < copies;
}

int IntentLogRecord::margin(const std::vector<bool>& gone) const {
  const auto seated_gone =
      static_cast<int>(std::count(gone.begin(), gone.begin() + seated(), true));
  const int of_coded = static_cast<int>(parity) - seated_gone;
  if (log_members == 0) return of_coded;
  const auto on_log_members =
      static_cast<int>(std::count(gone.begin() + seated(), gone.end(), false));
  const int on_others = std::max(0, static_cast<int>(copies - log_members) - seated_gone);
  return std::min(of_coded, on_log_members + on_others - 1);
}

const MemberRecord* Manifest::find_member(const Uuid& uuid) const {
  const auto found = std::ranges::find(members, uuid, &MemberRecord::uuid);
  return found == members.end() ? nullptr : &*found;
}

Buffer encode_manifest(const Uuid& array, const Geometry& geometry, Manifest manifest) {
  auto contents = manifest_to_wire(manifest, Hints::kept);
  const auto fits = [&] { return record_pages(contents.size()) <= geometry.manifest_blocks; };
  if (!fits()) {
    for (MemberRecord& member : manifest.members) member.path.clear();
    contents = manifest_to_wire(manifest, Hints::kept);
  }
  if (!fits()) contents = manifest_to_wire(manifest, Hints::left_out);
  // Only an array with far more members than discards are sent for can get here.
  if (!fits()) {
    for (MemberRecord& member : manifest.members) member.discarding.clear();
    contents = manifest_to_wire(manifest, Hints::left_out);
  }
  require(fits(), "the manifest fits its area");
  return seal_record({PageKind::manifest, array, 0, hash64(contents)}, contents);
}

uint64_t manifest_pages(const Uuid& array, const Geometry& geometry, const Buffer& block) {
  const auto header = open_page(block);
  if (!header || *header != PageHeader{PageKind::manifest, array, 0, header->tag}) return 0;
  return record_pages(block) <= geometry.manifest_blocks ? record_pages(block) : 0;
}

std::optional<Manifest> decode_manifest(const Uuid& array, const Geometry& geometry,
                                        const Buffer& blocks) {
  const uint64_t count = manifest_pages(array, geometry, block_at(blocks, 0));
  if (count == 0 || count * kBlockSize > blocks.size()) return {};
  const uint64_t hash = open_page(block_at(blocks, 0))->tag;
  Buffers pages;
  for (uint64_t i = 0; i < count; ++i) {
    pages.push_back(block_at(blocks, i));
    if (open_page(pages.back()) != PageHeader{PageKind::manifest, array, i, hash}) return {};
  }
  const auto contents = record_contents(pages);
  Manifest manifest;
  if (hash64(contents) != hash || !manifest_from_wire(contents, manifest)) return {};
  if (!makes_sense(geometry, manifest)) return {};
  return manifest;
}

}  // namespace nmraid
