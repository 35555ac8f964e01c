#include "tools/cli/describe.h"

#include <nlohmann/json.hpp>

#include "base/log.h"
#include "control/names.h"
#include "control/status_json.h"
#include "tools/cli/connection.h"
#include "tools/cli/describe_volumes.h"

namespace nmraid {
namespace {

constexpr size_t kMostRangesShown = 10;
constexpr size_t kMostVolumesShown = 20;

using Rows = std::vector<std::vector<std::string>>;

// If not, the room is for several volumes, and `main` has no more claim to it than they have.
bool is_all_for_main(const Json& reply) {
  return reply.value("volume_count", 1) == 1 && reply.at("size") != 0;
}

bool is_one_plain_volume(const Json& status) {
  if (!status.contains("volumes")) return true;
  const Json& first = status.at("volumes").at(0);
  return is_all_for_main(status) && first.at("snapshot_count") == 0 &&
         describe_traits(first).empty();
}

std::string listed_members(const Json& ids) {
  std::string text;
  for (const Json& id : ids) text += (text.empty() ? "" : ", ") + to_line(id);
  return (ids.size() == 1 ? "member " : "members ") + text;
}

std::string describe_members(const Json& members) {
  Rows rows = {{"ID", "STATE", "SIZE", "USED", "READ", "WRITE", "CHECKSUM", "MEMBER"}};
  for (const Json& member : members) {
    std::string state = member.at("state");
    for (const char* mark : {"slow", "failing", "leaving"}) {
      if (member.value(mark, false)) state += fmt::format(", {}", mark);
    }
    if (member.value("damage", Json()).is_string()) state += ", damaged";
    // Another disk may have the path of one that is away.
    const bool away = member.at("state") == "missing" || member.at("state") == "failed";
    const std::string path = get_path(member, "path").value_or("") + (away ? " (last seen)" : "");
    const Json& errors = member.at("errors");
    rows.push_back({to_line(member.at("id")), state, format_size(member.at("size")),
                    member.contains("used") ? format_size(member.at("used")) : "-",
                    to_line(errors.at("read")), to_line(errors.at("write")),
                    to_line(errors.at("checksum")), path});
  }
  return format_table(rows);
}

// A table of its own, since the first is as wide as a terminal already.
std::string describe_disks(const Json& members) {
  Rows rows = {{"ID", "MODEL", "SERIAL", "STABLE PATH"}};
  for (const Json& member : members) {
    const DiskIdentity disk = disk_in(member);
    if (disk == DiskIdentity()) continue;
    rows.push_back({to_line(member.at("id")), disk.model, disk.serial, disk.by_id});
  }
  return rows.size() == 1 ? "" : '\n' + format_table(rows);
}

std::string describe_scrub(const Json& scrub) {
  if (scrub.is_null()) return "none yet";
  return fmt::format("{}, {} checked, {} damaged, {} repaired", format_time(scrub.at("time")),
                     format_size(scrub.at("checked")), counted(scrub.at("damaged_blocks"), "block"),
                     to_line(scrub.at("repaired_blocks")));
}

std::string describe_facts(const Json& status) {
  std::string volume =
      fmt::format("{}, {} used", format_size(status.at("size")), format_size(status.at("used")));
  if (status.at("max_size") > status.at("size")) {
    volume += ", can grow to " + format_size(status.at("max_size"));
  }
  Rows rows = {{"volume", volume}, {"code", to_string(shape_in(status.at("code")))}};
  if (!is_one_plain_volume(status)) rows.front() = {"space", describe_space(status.at("space"))};
  for (const Json& old : status.value("old_codes", Json())) {
    rows.push_back(
        {"reshape", fmt::format("unfinished: {} is still {}", format_size(old.at("bytes")),
                                to_string(shape_in(old.at("code"))))});
  }
  for (const Json& member : status.at("members")) {
    if (!member.contains("stands_in_for")) continue;
    rows.push_back({"spare", fmt::format("member {} {}", to_line(member.at("id")),
                                         describe_coverage(member))});
  }
  if (const Json cache = status.value("cache", Json()); !cache.is_null()) {
    rows.push_back({"cache", fmt::format("{} of {} used", format_size(cache.at("used")),
                                         format_size(cache.at("size")))});
  }
  if (const uint64_t backlog = status.value("backlog", uint64_t{0}); backlog > 0)
    rows.push_back(
        {"backlog", format_size(backlog) + " of scattered writes, safe and on their way"});
  const unsigned tolerance = shape_in(status.at("code")).tolerance();
  if (const unsigned parity = status.value("log_parity", tolerance); parity < tolerance)
    rows.push_back({"log parity", fmt::format("lowered to {}", parity)});
  for (const char* key : {"device", "uri", "listen", "metrics"}) {
    if (status.at(key).is_string()) rows.push_back({key, status.at(key)});
  }
  for (const Json& client : status.value("clients", Json())) {
    rows.push_back({"client", fmt::format("{}, {}{}", peer_in(client).title(),
                                          counted(client.at("connections"), "connection"),
                                          client.at("tls") ? " with TLS" : "")});
  }
  rows.push_back({"scrub", describe_scrub(status.at("last_scrub"))});
  if (!status.at("job").is_null())
    rows.push_back({"job", format_progress(progress_in(status.at("job")))});
  if (const Json failure = status.value("job_failure", Json()); failure.is_string()) {
    rows.push_back({"last job", failure});
  }
  if (status.at("job_rate") != 0) {
    rows.push_back({"job limit", format_size(status.at("job_rate")) + "/s"});
  }
  return format_table(rows);
}

std::string describe_alarms(const Json& status) {
  Rows rows;
  for (const Json& alarm : status.value("alarms", Json())) {
    const uint64_t count = alarm.at("count");
    rows.push_back(
        {format_time(alarm.at("time")),
         alarm.value("message", "") + (count > 1 ? fmt::format(" (the last of {})", count) : "")});
  }
  if (rows.empty()) return {};
  return fmt::format("\nAlarms, until you run 'nmraid clear {}':\n{}", status.value("name", ""),
                     format_table(rows));
}

}  // namespace

std::string describe_protection(unsigned can_lose) {
  return can_lose == 0 ? "has no redundancy" : "can lose " + counted(can_lose, "member");
}

std::string describe_room(const std::string& array_name, const Json& reply) {
  std::string text;
  const uint64_t most = reply.value("max_size", uint64_t{0});
  if (!is_all_for_main(reply)) {
    // A status shows the space already.
    if (reply.contains("volumes") || !reply.contains("space")) return text;
    return format_size(reply.at("space").at("free")) + " is free for volumes.\n";
  }
  if (most > reply.at("size")) {
    text += fmt::format("The volume can grow to {}:\n    nmraid resize {} max\n", format_size(most),
                        array_name);
  }
  if (const Json better = reply.value("better_layout", Json()); !better.is_null()) {
    const Shape shape = shape_in(better.at("code"));
    text += fmt::format(
        "As {0}, the same members would hold {1} instead of {2}:\n"
        "    nmraid reshape {3} --data {4} && nmraid resize {3} max\n",
        to_string(shape), format_size(better.at("max_size")), format_size(most), array_name,
        shape.data);
  }
  if (reply.value("at_growth_limit", false)) {
    text += fmt::format(
        "The growth limit that was set at create holds the volume to {}. To use the rest of the "
        "members, copy the data to a new array.\n",
        format_size(most));
  }
  return text;
}

std::string describe_coverage(const Json& spare) {
  const Json& fits = spare.at("stands_in_for");
  const Json& too_large = spare.at("too_small_for");
  std::string text = "can stand in for " + (fits.empty() ? "no member" : listed_members(fits));
  if (!too_large.empty()) text += ", and is too small for " + listed_members(too_large);
  return text;
}

std::string describe_headline(const Json& status) {
  std::string headline = status.at("state");
  const bool failed = headline == "failed";
  if (status.at("read_only")) headline += ", read-only";
  if (has_lost_data(status)) headline += ", DATA LOST";
  if (!failed) headline += ", " + describe_protection(status.at("can_lose"));
  return fmt::format("{}: {}", printable(status.value("name", "")), headline);
}

std::string describe_status(const Json& status) {
  const std::string volumes =
      is_one_plain_volume(status)
          ? ""
          : describe_volumes(status.at("volumes"), kMostVolumesShown) + '\n';
  std::string text =
      fmt::format("{}\n{}\n{}{}{}", describe_headline(status), describe_facts(status), volumes,
                  describe_members(status.at("members")) + describe_disks(status.at("members")),
                  describe_alarms(status) + describe_trouble(status));
  // With trouble or a job at hand, room can wait.
  if (status.at("advice").empty() && status.at("job").is_null() && !status.at("read_only")) {
    const std::string room = describe_room(status.at("name"), status);
    if (!room.empty()) text += '\n' + room;
  }
  if (const Json gains = status.value("upgrade", Json()); gains.is_string()) {
    text += fmt::format(
        "\nA newer format brings {}.\nOlder releases cannot open it. To convert the array "
        "while it runs:\n  nmraid upgrade {}\n",
        gains.get<std::string>(), status.value("name", ""));
  }
  return text;
}

std::string describe_lost(const Json& ranges, const std::string& volume) {
  if (ranges.empty()) return {};
  std::string text = "\nLost, by offset in " + volume + ":\n";
  for (size_t i = 0; i < std::min(ranges.size(), kMostRangesShown); ++i) {
    text += fmt::format("  {} at {}\n", format_size(ranges[i].at("length")),
                        to_line(ranges[i].at("offset")));
  }
  if (ranges.size() > kMostRangesShown) {
    text += fmt::format("  and {} more; --json lists all\n", ranges.size() - kMostRangesShown);
  }
  return text;
}

bool has_lost_data(const Json& reply) {
  return !reply.value("lost", Json()).empty() || !reply.value("damaged", Json()).empty();
}

std::string describe_trouble(const Json& reply) {
  std::string text = describe_lost(
      reply.at("lost"), reply.value("volume_count", 1) == 1 ? "the volume" : "the volume main");
  if (!reply.at("advice").empty()) text += '\n';
  for (const Json& advice : reply.at("advice")) {
    text += printable(advice.value("problem", "")) + '\n';
    if (advice.at("command").is_string())
      text += "    " + printable(advice.value("command", "")) + '\n';
  }
  return text;
}

}  // namespace nmraid
