#include "daemon/volume_requests.h"

#include <algorithm>
#include <array>
#include <ctime>
#include <nlohmann/json.hpp>

#include "backup/service/anchors.h"
#include "backup/service/notes.h"
#include "base/range_set.h"
#include "control/status_json.h"
#include "daemon/volume_json.h"
#include "host/volume_names.h"

namespace nmraid {
namespace {

constexpr uint32_t kFirstFormatWithVolumes = 3;
// Leaves `destroy` the time to answer within a second.
constexpr Duration kLongestCount = std::chrono::milliseconds(700);
// Bounds the memory and the time of one reply to `diff`.
constexpr size_t kEnoughRanges = 8192;

VolumeSettings changed_by(VolumeSettings settings, const VolumeChange& change) {
  settings.thin = change.thin.value_or(settings.thin);
  settings.read_only = change.read_only.value_or(settings.read_only);
  settings.shared = change.shared.value_or(settings.shared);
  settings.sector_size = change.sector_size.value_or(settings.sector_size);
  settings.group = change.group.value_or(settings.group);
  for (const auto& [key, value] : change.notes) settings.notes[key] = value;
  std::erase_if(settings.notes, [](const auto& note) { return note.second.empty(); });
  return settings;
}

// A clone takes over what belongs to the contents: a partition table fits only one sector size.
VolumeSettings inherited_from(const VolumeSettings& origin) {
  VolumeSettings settings{.thin = true, .sector_size = origin.sector_size};
  if (const auto note = origin.notes.find(backup::kHideContentsKey); note != origin.notes.end()) {
    settings.notes.insert(*note);
  }
  return settings;
}

const MarkInfo* mark_named(const VolumeInfo& volume, const std::string& name) {
  const auto found = std::ranges::find(volume.marks, name, &MarkInfo::name);
  return found == volume.marks.end() ? nullptr : &*found;
}

// "undo-20270131-120000", in UTC.
std::string undo_name(const VolumeInfo& volume, uint64_t unix_seconds) {
  const auto moment = static_cast<std::time_t>(unix_seconds);
  std::tm parts{};
  gmtime_r(&moment, &parts);
  std::array<char, 32> text{};
  const std::string stem(text.data(),
                         std::strftime(text.data(), text.size(), "undo-%Y%m%d-%H%M%S", &parts));
  std::string name = stem;
  for (unsigned number = 2; mark_named(volume, name) != nullptr; ++number) {
    name = fmt::format("{}-{}", stem, number);
  }
  return name;
}

}  // namespace

Status check_format_has_volumes(const std::string& array_name, const Engine& engine) {
  if (const uint32_t format = engine.status().format; format < kFirstFormatWithVolumes) {
    return fail(Errc::refused,
                "{0} is in format {1}, which has one volume and no snapshots; run 'nmraid upgrade "
                "{0}' first",
                array_name, format);
  }
  return {};
}

Error half_received(const std::string& name) {
  return fail(Errc::busy,
              "{0} has a part of a stream; let 'nmraid receive' or 'nmraid sync' finish it, or "
              "undo it with 'nmraid receive {0} --abort'",
              name);
}

std::string VolumeRequests::whole(const VolumeName& name) const {
  return whole_name(array_name_, name);
}

Result<VolumeName> VolumeRequests::name_in(const std::string& text, Kind kind) const {
  if (text.empty()) return fail(Errc::invalid, "the request names no volume");
  Result<VolumeName> name = parse_volume_name(text);
  if (!name) return name;
  if (kind == Kind::volume && !name->mark.empty()) {
    return fail(Errc::invalid, "{} is a snapshot's name, and this takes a volume's", whole(*name));
  }
  if (kind == Kind::mark && name->mark.empty()) {
    return fail(Errc::invalid, "{0} is a volume's name; write {0}@SNAPSHOT", whole(*name));
  }
  if (Status able = check_format_has_volumes(array_name_, *engine_); !able) return able.error();
  return name;
}

Task<Result<VolumeChange>> VolumeRequests::change_for(SettingsWish wish) {
  const uint64_t sector_size = wish.sector_size.value_or(0);
  if (sector_size != 0 && sector_size != 512 && sector_size != kBlockSize) {
    co_return fail(Errc::invalid, "the sector size must be 512 or 4096, not {}", sector_size);
  }
  if (wish.group && !wish.group->empty()) {
    const Status known = co_await users_->check_group(*wish.group);
    if (!known) co_return known.error();
  }
  VolumeChange change{
      .thin = wish.thin, .read_only = wish.read_only, .shared = wish.shared, .group = wish.group};
  if (wish.sector_size) change.sector_size = static_cast<uint32_t>(sector_size);
  if (wish.hide_contents) change.notes[backup::kHideContentsKey] = *wish.hide_contents ? "yes" : "";
  co_return change;
}

VolumeRequests::Reply VolumeRequests::followed(std::string volume, Json reply) {
  const std::vector<std::string> warnings = co_await users_->follow(volume);
  for (const std::string& warning : warnings) reply["warnings"].push_back(warning);
  co_return reply;
}

VolumeRequests::Reply VolumeRequests::outcome(Status done, std::string volume) {
  if (!done) co_return done.error();
  const std::vector<std::string> warnings = co_await users_->follow(volume);
  const Result<VolumeInfo> found = volumes().find(volume);
  if (!found) co_return found.error();
  Json reply = volume_entry(array_name_, *found, *users_);
  if (!warnings.empty()) reply["warnings"] = warnings;
  co_return reply;
}

VolumeRequests::Reply VolumeRequests::run(ListRequest request) {
  std::vector<VolumeInfo> chosen;
  if (request.volume.empty()) {
    chosen = volumes().list(request.snapshots);
  } else {
    const Status valid = check_name_part(request.volume, "volume");
    if (!valid) co_return valid.error();
    Result<VolumeInfo> found = volumes().find(request.volume);
    if (!found) co_return found.error();
    chosen.push_back(std::move(*found));
  }
  Json entries = Json::array();
  for (const VolumeInfo& volume : chosen) {
    Json entry = volume_entry(array_name_, volume, *users_);
    if (request.snapshots) entry["snapshots"] = snapshot_entries(array_name_, volume, *users_);
    entries.push_back(std::move(entry));
  }
  Json reply;
  reply["space"] = space_json(volumes().space());
  reply["volumes"] = std::move(entries);
  co_return reply;
}

VolumeRequests::Reply VolumeRequests::run(CreateVolumeRequest request) {
  const Result<VolumeName> name = name_in(request.volume, Kind::volume);
  if (!name) co_return name.error();
  if (!request.size) co_return fail(Errc::invalid, "the request has no 'size'");
  const Result<VolumeChange> change = co_await change_for(request.settings);
  if (!change) co_return change.error();
  const VolumeSettings settings = changed_by({}, *change);
  const Status made = co_await volumes().create(name->volume, *request.size, settings);
  co_return co_await outcome(made, name->volume);
}

VolumeRequests::Reply VolumeRequests::run(SetRequest request) {
  const Result<VolumeName> name = name_in(request.volume, Kind::volume);
  if (!name) co_return name.error();
  const Result<VolumeChange> change = co_await change_for(request.settings);
  if (!change) co_return change.error();
  const Status changed = co_await volumes().set(name->volume, *change);
  co_return co_await outcome(changed, name->volume);
}

VolumeRequests::Reply VolumeRequests::run(RenameRequest request) {
  const Result<VolumeName> from = name_in(request.volume, Kind::either);
  if (!from) co_return from.error();
  const Result<VolumeName> to = name_in(request.to, from->mark.empty() ? Kind::volume : Kind::mark);
  if (!to) co_return to.error();
  const Status renamed = co_await volumes().rename(*from, *to);
  if (!renamed) co_return renamed.error();
  const Json reply = {{"name", whole(*to)}, {"old_name", whole(*from)}};
  co_return co_await followed(to->volume, reply);
}

VolumeRequests::Reply VolumeRequests::run(DestroyRequest request) {
  const Result<VolumeName> name = name_in(request.volume, Kind::either);
  if (!name) co_return name.error();
  if (name->text() == kMainVolume) {
    co_return fail(Errc::refused,
                   "{0}/main cannot be destroyed; 'nmraid set {0} --thin' frees its unwritten "
                   "room, and 'nmraid stop {0}' and 'nmraid wipe' on the members retire the array",
                   array_name_);
  }
  const Status unused = users_->check_unused(*name, request.recursive);
  if (!unused) co_return unused.error();
  std::optional<Duration> limit;
  if (!request.dry_run) limit = kLongestCount;
  const Result<std::optional<uint64_t>> frees =
      co_await volumes().count_freed(*name, request.recursive, limit);
  // What cannot be counted, as with a lost index page, can still be destroyed.
  if (!frees && request.dry_run) co_return frees.error();
  Json reply = {{"name", whole(*name)}, {"dry_run", request.dry_run}, {"frees", nullptr}};
  if (frees && *frees) reply["frees"] = **frees;
  if (request.dry_run) co_return reply;
  const Status destroyed =
      co_await backup::destroy_keeping_anchors(volumes(), *name, request.recursive);
  if (!destroyed) co_return destroyed.error();
  co_return co_await followed(name->volume, reply);
}

Result<std::vector<NewMark>> VolumeRequests::marks_for(const SnapshotRequest& request,
                                                       Json& reply) const {
  if (request.names.empty()) return fail(Errc::invalid, "the request has no 'names'");
  const std::vector<VolumeInfo> all = volumes().list(false);
  std::vector<NewMark> marks;
  for (const std::string& text : request.names) {
    const bool of_all = text.starts_with('@');
    const Result<VolumeName> name =
        name_in(of_all ? std::string(kMainVolume) + text : text, Kind::mark);
    if (!name) return name.error();
    if (!of_all) marks.push_back({*name, request.bookmark});
    for (const VolumeInfo& volume : all) {
      if (!of_all && volume.name != name->volume) continue;
      if (backup::is_being_received(volume)) {
        const Error refusal = half_received(whole({volume.name}));
        if (!of_all) return refusal;
        reply["warnings"].push_back("left out: " + refusal.message);
      } else if (of_all) {
        marks.push_back({{volume.name, name->mark}, request.bookmark});
      }
    }
    if (marks.size() > kMaxMarks) {
      return fail(Errc::invalid, "an array has at most {} snapshots and bookmarks", kMaxMarks);
    }
  }
  if (marks.empty()) return half_received(array_name_);
  return marks;
}

VolumeRequests::Reply VolumeRequests::run(SnapshotRequest request) {
  Json reply;
  const Result<std::vector<NewMark>> marks = marks_for(request, reply);
  if (!marks) co_return marks.error();
  const Status taken = co_await volumes().mark(*marks);
  if (!taken) co_return taken.error();
  for (const NewMark& mark : *marks) reply["snapshots"].push_back(whole(mark.name));
  co_return reply;
}

VolumeRequests::Reply VolumeRequests::hold(std::string snapshot, bool held) {
  const Result<VolumeName> name = name_in(snapshot, Kind::mark);
  if (!name) co_return name.error();
  const MarkChange change{.held = held};
  const Status changed = co_await volumes().set_mark(*name, change);
  if (!changed) co_return changed.error();
  const Json reply = {{"name", whole(*name)}, {"held", held}};
  co_return reply;
}

VolumeRequests::Reply VolumeRequests::run(HoldRequest request) {
  return hold(std::move(request.volume), true);
}

VolumeRequests::Reply VolumeRequests::run(ReleaseRequest request) {
  return hold(std::move(request.volume), false);
}

VolumeRequests::Reply VolumeRequests::run(RollbackRequest request) {
  const Result<VolumeName> snapshot = name_in(request.volume, Kind::mark);
  if (!snapshot) co_return snapshot.error();
  const Result<VolumeInfo> volume = volumes().find(snapshot->volume);
  if (!volume) co_return volume.error();
  if (backup::is_being_received(*volume)) co_return half_received(whole({volume->name}));
  const Status unused = users_->check_unused({volume->name}, /*with_snapshots=*/false);
  if (!unused) co_return unused.error();
  const VolumeName undo{volume->name,
                        request.no_undo ? "" : undo_name(*volume, runtime_->unix_seconds())};
  const Status rolled_back = co_await volumes().rollback(*snapshot, undo.mark);
  Result<Json> reply = co_await outcome(rolled_back, volume->name);
  if (reply) (*reply)["undo"] = request.no_undo ? Json() : Json(whole(undo));
  co_return reply;
}

VolumeRequests::Reply VolumeRequests::run(CloneRequest request) {
  const Result<VolumeName> snapshot = name_in(request.volume, Kind::mark);
  if (!snapshot) co_return snapshot.error();
  const Result<VolumeName> name = name_in(request.to, Kind::volume);
  if (!name) co_return name.error();
  const Result<VolumeInfo> origin = volumes().find(snapshot->volume);
  if (!origin) co_return origin.error();
  if (request.settings.thin == false) {
    co_return fail(Errc::invalid, "a clone begins thin; reserve its room afterwards, with 'set'");
  }
  const Result<VolumeChange> change = co_await change_for(request.settings);
  if (!change) co_return change.error();
  const VolumeSettings settings = changed_by(inherited_from(origin->settings), *change);
  const Status made = co_await volumes().clone(*snapshot, name->volume, settings);
  co_return co_await outcome(made, name->volume);
}

VolumeRequests::Reply VolumeRequests::run(FlattenRequest request) {
  const Result<VolumeName> name = name_in(request.volume, Kind::volume);
  if (!name) co_return name.error();
  const Status begun = co_await volumes().flatten(name->volume);
  co_return co_await outcome(begun, name->volume);
}

VolumeRequests::Reply VolumeRequests::run(DiffRequest request) {
  const Result<VolumeName> since = name_in(request.volume, Kind::mark);
  if (!since) co_return since.error();
  const Result<VolumeInfo> volume = volumes().find(since->volume);
  if (!volume) co_return volume.error();
  for (const std::string& mark : {since->mark, request.until}) {
    if (mark.empty() || mark_named(*volume, mark) != nullptr) continue;
    co_return fail(Errc::not_found, "{0} has no snapshot '{1}'; see 'nmraid list {0} --snapshots'",
                   whole({volume->name}), mark);
  }
  const uint64_t size =
      request.until.empty() ? volume->size : mark_named(*volume, request.until)->size;
  uint64_t next = request.offset.value_or(0) / kBlockSize * kBlockSize;
  RangeSet changed;
  while (next < size && changed.count() < kEnoughRanges) {
    const ByteRange rest{next, size - next};
    const Result<ChangedRanges> found = co_await volumes().changed(*since, request.until, rest);
    if (!found) co_return found.error();
    for (const ByteRange& range : found->ranges) changed.insert(range);
    next = found->end;
  }
  Json reply = {{"size", size}, {"next", nullptr}};
  if (next < size) reply["next"] = next;
  reply["changed"] = ranges_json(changed.ranges());
  co_return reply;
}

}  // namespace nmraid
