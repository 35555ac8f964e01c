#include "tools/cli/describe_volumes.h"

#include <fmt/ranges.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include <algorithm>
#include <ctime>
#include <nlohmann/json.hpp>
#include <vector>

#include "base/size.h"
#include "base/text.h"
#include "control/status_json.h"
#include "os/files.h"
#include "tools/cli/terminal.h"

namespace nmraid {
namespace {

std::string with_commas(const std::vector<std::string>& words) {
  return fmt::format("{}", fmt::join(words, ", "));
}

// The device itself if it is not mounted.
std::string mount_point_of(const std::string& device) {
  struct stat found{};
  const Result<std::string> mounts = read_file("/proc/self/mountinfo", 64 * kMiB);
  if (!mounts || stat(device.c_str(), &found) != 0) return device;
  const std::string number = fmt::format("{}:{}", major(found.st_rdev), minor(found.st_rdev));
  for (const std::string& line : split(*mounts, '\n')) {
    const std::vector<std::string> fields = split(line, ' ');
    if (fields.size() > 4 && fields[2] == number) return fields[4];
  }
  return device;
}

std::string describe_users(const Json& entry) {
  std::vector<std::string> users;
  if (entry.at("device").is_string()) users.push_back(mount_point_of(entry.at("device")));
  for (const Json& client : entry.at("clients")) users.push_back(peer_in(client).title());
  return with_commas(users);
}

std::string describe_kept(const Json& volume) {
  if (volume.at("snapshot_count") == 0 && volume.at("kept") == 0) return "-";
  return fmt::format("{}, {}", to_line(volume.at("snapshot_count")),
                     format_size(volume.at("kept")));
}

std::string describe_age(const Json& time) {
  if (time.is_null()) return "-";
  const int64_t minutes = std::max<int64_t>(std::time(nullptr) - time.get<int64_t>(), 0) / 60;
  if (minutes < 120) return fmt::format("{} min ago", minutes);
  const int64_t hours = minutes / 60;
  return hours < 48 ? fmt::format("{} h ago", hours) : fmt::format("{} days ago", hours / 24);
}

}  // namespace

std::string describe_space(const Json& space) {
  std::string text =
      fmt::format("{}, {} used", format_size(space.at("size")), format_size(space.at("used")));
  if (space.at("freeing") != 0) text += " (" + format_size(space.at("freeing")) + " being freed)";
  if (space.at("reserved") != 0) text += ", " + format_size(space.at("reserved")) + " reserved";
  return text + ", " + format_size(space.at("free")) + " free";
}

std::string describe_traits(const Json& volume) {
  std::vector<std::string> traits;
  if (volume.at("thin")) traits.emplace_back("thin");
  if (volume.at("read_only")) traits.emplace_back("read-only");
  // `main` is shared from the start.
  if (volume.at("shared") && volume.at("id") != 0) traits.emplace_back("shared");
  if (!volume.at("shared") && volume.at("id") == 0) traits.emplace_back("not shared");
  if (volume.at("hide_contents")) traits.emplace_back("contents hidden");
  if (volume.at("receiving")) traits.emplace_back("receiving");
  if (const Json& size = volume.at("sector_size"); !size.is_null()) {
    traits.push_back("sectors of " + to_line(size));
  }
  if (volume.at("group").is_string()) traits.push_back("group " + volume.value("group", ""));
  if (volume.at("origin").is_string()) traits.push_back("clone of " + volume.value("origin", ""));
  if (const Json& level = volume.at("room_warning"); level != 0) {
    traits.push_back(fmt::format("over {}% of its room", to_line(level)));
  }
  if (!volume.at("lost").empty()) traits.emplace_back("DATA LOST");
  return with_commas(traits);
}

std::string describe_volumes(const Json& volumes, size_t most) {
  std::vector<std::vector<std::string>> rows = {
      {"NAME", "SIZE", "USED", "SNAPSHOTS", "SENT", "IN USE BY", "NOTES"}};
  for (const Json& volume : volumes) {
    if (rows.size() > most) break;
    const std::string users = describe_users(volume);
    rows.push_back({volume.value("name", ""), format_size(volume.at("size")),
                    format_size(volume.at("used")), describe_kept(volume),
                    describe_age(volume.at("last_sent")), users.empty() ? "-" : users,
                    describe_traits(volume)});
  }
  if (volumes.size() <= most) return format_table(rows);
  return format_table(rows) +
         fmt::format("  and {} more; 'nmraid list' shows all\n", volumes.size() - most);
}

std::string describe_snapshots(const Json& volumes) {
  std::vector<std::vector<std::string>> rows = {{"SNAPSHOT", "TIME", "SIZE", "IN USE BY", "NOTES"}};
  for (const Json& volume : volumes) {
    for (const Json& snapshot : volume.at("snapshots")) {
      std::vector<std::string> notes;
      if (snapshot.at("bookmark")) notes.emplace_back("bookmark");
      if (snapshot.at("held")) notes.emplace_back("held");
      if (snapshot.at("damaged")) notes.emplace_back("DATA LOST");
      const std::string users = describe_users(snapshot);
      rows.push_back({snapshot.value("name", ""), format_time(snapshot.at("time")),
                      format_size(snapshot.at("size")), users.empty() ? "-" : users,
                      with_commas(notes)});
    }
  }
  return rows.size() == 1 ? "" : format_table(rows);
}

}  // namespace nmraid
