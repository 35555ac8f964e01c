#include "tools/cli/top_view.h"

#include <algorithm>
#include <array>
#include <map>
#include <nlohmann/json.hpp>

#include "base/log.h"
#include "control/names.h"
#include "tools/cli/connection.h"
#include "tools/cli/describe.h"

namespace nmraid {
namespace {

constexpr std::array kOperations = {"reads", "writes", "flushes"};
constexpr size_t kLeastRoomForPath = 12;

// The counters start at 0 again when a member is reopened, or the daemon restarts.
Json rates_of(const Json* before, const Json& after, double seconds) {
  const bool continued = before != nullptr && std::ranges::all_of(kOperations, [&](auto key) {
                           return before->at(key).at("requests") <= after.at(key).at("requests");
                         });
  Json rates;
  for (const char* key : kOperations) {
    const auto gained = [&](const char* counter) {
      return after.at(key).at(counter).get<double>() -
             (continued ? before->at(key).at(counter).get<double>() : 0);
    };
    const double requests = gained("requests");
    rates[key] = {{"requests_per_second", requests / seconds},
                  {"bytes_per_second", gained("bytes") / seconds},
                  {"latency_seconds", requests > 0 ? Json(gained("seconds") / requests) : Json()}};
  }
  return rates;
}

// At most five characters: "512", "9.8k", "123M".
std::string short_number(double value, double step, std::string_view prefixes) {
  std::string prefix;
  for (size_t i = 0; value >= 999.5 && i < prefixes.size(); ++i) {
    value /= step;
    prefix = prefixes[i];
  }
  const bool fraction = value < 9.95 && (!prefix.empty() || (value > 0 && value < 1));
  return fmt::format("{:.{}f}{}", value, fraction ? 1 : 0, prefix);
}

std::string short_time(double seconds) {
  if (seconds < 999.5e-6) return fmt::format("{:.0f}us", seconds * 1e6);
  if (seconds < 0.9995) return fmt::format("{:.{}f}ms", seconds * 1e3, seconds < 9.95e-3 ? 1 : 0);
  return fmt::format("{:.{}f}s", seconds, seconds < 9.95 ? 1 : 0);
}

// One operation of the volume or a member, or several together.
struct Flow {
  Flow(const Json& device, std::initializer_list<const char*> operations) {
    for (const char* key : operations) {
      const Json& rates = device.at(key);
      const double count = rates.at("requests_per_second");
      requests += count;
      bytes += rates.at("bytes_per_second").get<double>();
      if (count > 0) waited += count * rates.at("latency_seconds").get<double>();
    }
  }

  double latency() const { return requests > 0 ? waited / requests : 0; }
  std::string bytes_text() const { return short_number(bytes, 1024, "KMGT"); }
  std::string requests_text() const { return short_number(requests, 1000, "kM"); }
  std::string latency_text() const { return requests > 0 ? short_time(latency()) : "-"; }

  double requests = 0, bytes = 0, waited = 0;
};

Flow whole_flow(const Json& device) {
  return {device, {"reads", "writes", "flushes"}};
}

enum class Detail : uint8_t { full, brief, least };

struct Cell {
  const char* heading;
  // Negative: aligned to the left.
  int width;
  std::string text;
};

// A member that is in use shows its trouble in place of "active".
std::string state_word(const Json& device) {
  if (device.value("failing", false) && device.at("state") == "active") return "failing";
  return device.value("slow", false) ? "slow" : device.value("state", "");
}

std::vector<Cell> cells_of(const Json& device, Detail detail) {
  const Flow reads(device, {"reads"});
  const Flow writes(device, {"writes"});
  const Flow all = whole_flow(device);
  const Cell id{"ID", 3, device.contains("id") ? to_line(device.at("id")) : "-"};
  const Cell state{"STATE", -10, state_word(device)};
  const Cell errors{"ERR", 4, short_number(device.at("errors"), 1000, "kMG")};
  const Cell read{"READ/s", 6, reads.bytes_text()};
  const Cell written{"WRITE/s", 7, writes.bytes_text()};
  const Cell requests{"REQ/s", 5, all.requests_text()};
  const Cell read_latency{"R-LAT", 5, reads.latency_text()};
  const Cell write_latency{"W-LAT", 5, writes.latency_text()};
  const Cell flush_latency{"F-LAT", 5, Flow(device, {"flushes"}).latency_text()};
  if (detail == Detail::least) {
    return {id, {"B/s", 4, all.bytes_text()}, requests, {"LAT", 5, all.latency_text()}, errors};
  }
  if (detail == Detail::brief) {
    return {id, state, read, written, requests, read_latency, write_latency, flush_latency, errors};
  }
  return {id,
          state,
          read,
          {"R-REQ/s", 7, reads.requests_text()},
          read_latency,
          written,
          {"W-REQ/s", 7, writes.requests_text()},
          write_latency,
          {"FLUSH/s", 7, Flow(device, {"flushes"}).requests_text()},
          flush_latency,
          errors};
}

std::string joined(const std::vector<Cell>& cells, bool headings) {
  std::string line;
  for (const Cell& cell : cells) {
    const std::string text = headings ? cell.heading : cell.text;
    line += cell.width < 0 ? fmt::format("{:<{}} ", text, -cell.width)
                           : fmt::format("{:>{}} ", text, cell.width);
  }
  return line + ' ';
}

// Paths differ at their ends.
std::string tail_of(std::string text, size_t room) {
  if (display_width(text) <= room) return text;
  while (!text.empty() && (display_width(text) + 2 > room || (text.front() & 0xc0) == 0x80)) {
    text.erase(0, 1);
  }
  return ".." + text;
}

std::string line_of(const Json& device, Detail detail, size_t columns) {
  const std::string figures = joined(cells_of(device, detail), false);
  const std::string name =
      printable(get_path(device, "path").value_or(device.value("name", "volume")));
  // With no column for the state, one that needs attention goes with the name.
  const bool marked =
      detail == Detail::least && device.contains("id") && state_word(device) != "active";
  const std::string start = figures + (marked ? state_word(device) + ' ' : "");
  const size_t room = beyond(columns, start.size());
  return room < 4 && marked ? start : start + tail_of(name, room);
}

std::vector<std::string> summary_lines(const Json& activity, size_t columns) {
  const Json& cache = activity.at("cache");
  std::vector<std::string> lines = {
      describe_headline(activity),
      fmt::format("cache {}% full, {} of {}", percent(cache.at("used"), cache.at("size")),
                  format_size(cache.at("used")), format_size(cache.at("size")))};
  if (activity.at("job").is_null()) {
    lines.emplace_back("no job");
    return lines;
  }
  const Progress job = progress_in(activity.at("job"));
  lines.push_back(format_progress(job));
  if (lines.back().size() > columns) {
    lines.back() = fmt::format("{} {}%, {}", job.what, percent(job.done, job.total),
                               job.paused ? "paused" : format_duration(job.eta_seconds) + " left");
  }
  return lines;
}

Json volume_rates(const Json* before, const Json& after, double seconds) {
  Json rates = rates_of(before, after, seconds);
  rates["errors"] = after.at("errors");
  return rates;
}

Json rates_of_volumes(const Json& before, const Json& after, double seconds) {
  std::map<uint32_t, const Json*> earlier;
  for (const Json& volume : before) earlier[volume.at("id")] = &volume.at("traffic");
  Json list = Json::array();
  for (const Json& volume : after) {
    Json& entry = list.emplace_back(Json{{"name", volume.at("name")}});
    entry.update(volume_rates(earlier[volume.at("id")], volume.at("traffic"), seconds));
  }
  return list;
}

// The members keep at least two thirds of the window, if they need them.
std::vector<std::string> volume_lines(const Json& activity, Detail detail, Window room) {
  const Json& volumes = activity.at("volumes");
  if (volumes.size() <= 1) return {line_of(activity.at("volume"), detail, room.columns)};
  const size_t spare = beyond(room.rows, activity.at("members").size());
  const size_t most = std::max({spare, room.rows / 3, size_t{2}});
  std::vector<const Json*> chosen;
  for (const Json& volume : volumes) chosen.push_back(&volume);
  if (chosen.size() > most) {
    std::ranges::stable_sort(chosen, std::greater(),
                             [](const Json* volume) { return whole_flow(*volume).requests; });
    chosen.resize(most - 1);
  }
  std::vector<std::string> lines;
  lines.reserve(chosen.size() + 1);
  for (const Json* volume : chosen) lines.push_back(line_of(*volume, detail, room.columns));
  if (chosen.size() < volumes.size()) {
    lines.push_back(
        fmt::format("and {} more volumes, none busier", volumes.size() - chosen.size()));
  }
  return lines;
}

std::vector<const Json*> slowest_members(const Json& members, size_t count) {
  std::vector<const Json*> chosen;
  for (const Json& member : members) chosen.push_back(&member);
  if (chosen.size() <= count) return chosen;
  // One that hangs ends no request, and so has no latency to show.
  std::ranges::stable_sort(chosen, std::greater(), [](const Json* member) {
    return std::pair(member->value("slow", false), whole_flow(*member).latency());
  });
  chosen.resize(count);
  return chosen;
}

Detail detail_for(const Json& device, size_t columns) {
  for (const Detail detail : {Detail::full, Detail::brief}) {
    if (joined(cells_of(device, detail), true).size() + kLeastRoomForPath <= columns) return detail;
  }
  return Detail::least;
}

}  // namespace

Json activity_between(const Json& before, const Json& after, double seconds) {
  Json activity = {{"seconds", seconds}};
  for (const char* key : {"name", "state", "can_lose", "read_only", "lost", "cache", "job"}) {
    activity[key] = after.at(key);
  }
  activity["damaged"] = after.value("damaged", Json::array());
  activity["volume"] = volume_rates(&before.at("volume"), after.at("volume"), seconds);
  activity["volumes"] =
      rates_of_volumes(before.value("volumes", Json()), after.value("volumes", Json()), seconds);
  Json& members = activity["members"] = Json::array();
  for (const Json& member : after.at("members")) {
    const Json* earlier = nullptr;
    for (const Json& other : before.at("members")) {
      if (other.at("uuid") == member.at("uuid")) earlier = &other;
    }
    Json entry;
    for (const char* key : {"id", "path", "path_hex", "state", "slow", "failing"}) {
      if (member.contains(key)) entry[key] = member.at(key);
    }
    entry.update(rates_of(earlier, member, seconds));
    uint64_t errors = 0;
    for (const Json& count : member.at("errors")) errors += count.get<uint64_t>();
    entry["errors"] = errors;
    members.push_back(std::move(entry));
  }
  return activity;
}

std::vector<std::string> activity_screen(const Json& activity, Window window) {
  const Json& volume = activity.at("volume");
  const Json& members = activity.at("members");
  const Detail detail = detail_for(volume, window.columns);
  std::vector<std::string> lines = summary_lines(activity, window.columns);
  lines.push_back(joined(cells_of(volume, detail), true) + "DEVICE");
  const Window rest{window.columns, beyond(window.rows, lines.size())};
  for (std::string& line : volume_lines(activity, detail, rest)) lines.push_back(std::move(line));
  size_t room = beyond(window.rows, lines.size());
  const bool all_fit = members.size() <= room;
  if (!all_fit && room > 0) --room;
  for (const Json* member : slowest_members(members, room)) {
    lines.push_back(line_of(*member, detail, window.columns));
  }
  if (!all_fit) lines.push_back(fmt::format("and {} more, none slower", members.size() - room));
  lines.resize(std::min(lines.size(), window.rows));
  for (std::string& line : lines) line = cut_to_width(line, window.columns);
  return lines;
}

std::string activity_report(const Json& activity) {
  std::string text;
  for (const std::string& line : activity_screen(activity, {SIZE_MAX, SIZE_MAX})) {
    text += line + '\n';
  }
  return text;
}

}  // namespace nmraid
