// `scan`: the arrays on this host's disks, and whether each could start.

#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <map>
#include <nlohmann/json.hpp>
#include <set>

#include "array/api/offline.h"
#include "base/log.h"
#include "control/names.h"
#include "control/status_json.h"
#include "devices/block_info.h"
#include "devices/member_opener.h"
#include "host/host_record.h"
#include "host/member_checks.h"
#include "host/places.h"
#include "host/remembered.h"
#include "host/sightings.h"
#include "tools/cli/commands.h"
#include "tools/cli/connection.h"

namespace nmraid {
namespace {

struct ScanCall {
  std::string search;
  TlsOptions tls;
};

// By Prospect::Start.
constexpr std::array kStartNames = {"healthy", "degraded", "read_only", "refused"};
constexpr std::array kStartPhrases = {"can start", "can start degraded", "can start only read-only",
                                      "cannot start"};

struct FoundArray {
  std::string uuid;
  // The label with the newest manifest, or any.
  MemberReport newest;
  std::vector<Sighting> members;
  // Nothing while it runs on this host.
  std::optional<Prospect> prospect;
};

Task<Prospect> assess(EventLoop& loop, TlsOptions tls, const FoundArray& array) {
  MemberOpener opener(loop, {.exclusive = false, .tls = std::move(tls)});
  std::vector<Candidate> candidates;
  for (const Sighting& member : array.members) {
    const Result<std::shared_ptr<Device>> device = co_await opener.open(member.path);
    if (device) candidates.push_back({member.path, *device});
  }
  ArrayOptions options{.uuid = array.uuid, .recall = load_host_record};
  candidates = co_await leave_out_reused(loop, candidates, options.member_timeout);
  co_return co_await assess_array(loop, options, candidates);
}

std::vector<FoundArray> group_by_array(const std::vector<Sighting>& sightings) {
  std::map<std::string, std::vector<Sighting>> by_uuid;
  for (const Sighting& sighting : sightings) {
    if (sighting.report) by_uuid[sighting.report->array_uuid].push_back(sighting);
  }
  std::vector<FoundArray> arrays;
  for (const auto& [uuid, members] : by_uuid) {
    const MemberReport* newest = newest_report(members, uuid);
    arrays.push_back({uuid, newest != nullptr ? *newest : *members.front().report, members, {}});
    arrays.back().newest.array_name = current_name(members, uuid);
  }
  std::ranges::stable_sort(arrays, {}, [](const FoundArray& one) { return one.newest.array_name; });
  return arrays;
}

// With its members, where the name alone would mean another array or none.
std::string start_command(const FoundArray& array, const std::vector<FoundArray>& all) {
  const std::string& name = array.newest.array_name;
  const auto namesakes = std::ranges::count_if(
      all, [&](const FoundArray& other) { return other.newest.array_name == name; });
  const std::string known = check_array_name(name) ? recall(name).uuid : "";
  std::string command = "nmraid start " + shell_word(name);
  if (known == array.uuid || (known.empty() && namesakes == 1)) return command;
  for (const Sighting& member : array.members) command += " " + shell_word(member.path);
  return command;
}

void add_members(const FoundArray& array, Json& object, std::string& text) {
  std::vector<std::vector<std::string>> rows;
  Json& members = object["members"] = Json::array();
  for (const Sighting& member : array.members) {
    const auto& view = member.report->view;
    const DiskIdentity disk = identify_disk(member.path);
    Json& entry = members.emplace_back();
    entry["id"] = view && view->id ? Json(*view->id) : Json();
    put_path(entry, "path", member.path);
    entry["uuid"] = member.report->member_uuid;
    put_disk(entry, disk);
    rows.push_back({entry["id"].is_null() ? "-" : to_line(entry["id"]), member.path});
    if (disk != DiskIdentity()) rows.back().push_back(to_string(disk));
  }
  text += format_table(rows);
}

// A member may be seen twice, as a disk and through the NBD server that exports it.
size_t distinct_members(const FoundArray& array) {
  std::set<std::string> uuids;
  for (const Sighting& member : array.members) uuids.insert(member.report->member_uuid);
  return uuids.size();
}

Json describe_found(const FoundArray& array, const std::string& command, std::string& text) {
  const MemberReport& label = array.newest;
  const std::optional<Prospect>& prospect = array.prospect;
  const size_t start = prospect ? static_cast<size_t>(prospect->start) : 0;
  const bool can_start = prospect && prospect->start != Prospect::Start::refused;
  const std::string reason = prospect ? prospect->reason : "";
  Json object = {{"name", label.array_name},
                 {"uuid", array.uuid},
                 {"format_version", label.format_version},
                 {"size", label.view ? Json(label.view->size) : Json()},
                 {"code", label.view ? shape_json(label.view->shape) : Json()},
                 {"running", !prospect},
                 {"can_start", can_start},
                 {"start", prospect ? Json(kStartNames.at(start)) : Json()},
                 {"reason", reason.empty() ? Json() : Json(reason)},
                 {"command", can_start ? Json(command) : Json()}};
  text += fmt::format("{} ({}): {}{}\n", printable(label.array_name), array.uuid,
                      prospect ? kStartPhrases.at(start) : "running",
                      reason.empty() ? "" : ": " + printable(reason));
  if (label.view) {
    text += fmt::format("  {}, {}, {} found of {}\n", format_size(label.view->size),
                        to_string(label.view->shape), counted(distinct_members(array), "member"),
                        label.view->members);
  }
  add_members(array, object, text);
  if (can_start) text += "    " + printable(command) + '\n';
  return object;
}

Outcome run_scan(const ScanCall& call) {
  const Result<std::unique_ptr<EventLoop>> made = EventLoop::create();
  if (!made) return made.error();
  EventLoop& loop = **made;
  std::vector<std::string> remembered;
  for (const std::string& name : remembered_arrays()) {
    for (const std::string& path : recall(name).members) add_once(remembered, path);
  }
  const std::string directory = call.search.empty() ? default_search_directory() : call.search;
  const std::vector<Sighting> sightings =
      loop.run(peek_all(loop, call.tls, places_to_look(remembered, directory)));
  size_t forbidden = 0;
  for (const Sighting& sighting : sightings) {
    if (sighting.report) continue;
    const Error& error = sighting.report.error();
    if (error.code == Errc::unsupported) tell("warning: " + error.message);
    if (access(sighting.path.c_str(), R_OK) != 0 && errno == EACCES) ++forbidden;
  }
  if (forbidden > 0) {
    tell(fmt::format("warning: {} could not be read; scan as root", counted(forbidden, "device")));
  }
  std::vector<FoundArray> arrays = group_by_array(sightings);
  Json found = Json::array();
  std::string text;
  for (FoundArray& array : arrays) {
    if (!status_if_running(array.newest)) array.prospect = loop.run(assess(loop, call.tls, array));
    if (!text.empty()) text += '\n';
    found.push_back(describe_found(array, start_command(array, arrays), text));
  }
  if (text.empty()) text = "Found no array.\n";
  return Report{to_line(Json{{"arrays", found}}), text};
}

}  // namespace

Action scan_command(Arguments& arguments) {
  const auto call = std::make_shared<ScanCall>();
  arguments.path("--search", "DIR", call->search, "Look here, not among the block devices")
      .tls(call->tls);
  return [call](bool) { return run_scan(*call); };
}

}  // namespace nmraid
