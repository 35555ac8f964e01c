#include "array/api/extract.h"

#include <fmt/ranges.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <map>
#include <nlohmann/json.hpp>

#include "array/api/examine.h"
#include "base/log.h"
#include "control/status_json.h"
#include "format/claim_offset.h"
#include "host/discovery.h"
#include "host/footprint.h"
#include "host/places.h"
#include "host/self_test.h"
#include "os/files.h"
#include "tools/cli/commands.h"
#include "tools/cli/describe.h"
#include "tools/cli/image_file.h"
#include "tools/cli/member_files.h"
#include "tools/cli/name_arguments.h"
#include "tools/cli/rescue_map.h"
#include "tools/cli/terminal.h"

namespace nmraid {
namespace {

struct ExtractCall {
  std::vector<std::string> members;
  std::string output, map;
  std::optional<WholeName> volume;
  // By member.
  std::map<std::string, std::string> rescue_maps;
  TlsOptions tls;
  bool force = false;
};

constexpr uint64_t kLargestRescueMap = 256 * kMiB;

// Either side of MEMBER=FILE may hold a '=' of its own.
void add_rescue_map(ExtractCall& call, const std::string& word) {
  for (size_t sign = word.find('='); sign != word.npos; sign = word.find('=', sign + 1)) {
    for (const std::string& member : call.members) {
      if (!same_member(member, present_member(word.substr(0, sign)))) continue;
      call.rescue_maps.emplace(member, word.substr(sign + 1));
      return;
    }
  }
  Arguments::refuse("--member-map: '" + word + "' is not MEMBER=FILE for one of the members");
}

// Not even --force overwrites a member, be it named here or not, or a map that is being read.
Task<Status> check_target(EventLoop& loop, const ExtractCall& call, std::string path) {
  std::vector<std::string> inputs = call.members;
  for (const auto& entry : call.rescue_maps) inputs.push_back(entry.second);
  for (const std::string& input : inputs) {
    if (!same_member(path, input) && !Footprint(path).overlaps(Footprint(input))) continue;
    co_return fail(Errc::refused, "{} is to be read, so it cannot be written; pick another file",
                   path);
  }
  struct stat found{};
  if (stat(path.c_str(), &found) != 0) {
    // Better now than after hours of copying.
    if (access(path.substr(0, path.rfind('/') + 1).c_str(), W_OK) == 0) co_return Status();
    co_return errno_error(errno, "cannot write " + path);
  }
  if (!S_ISREG(found.st_mode) && !(S_ISBLK(found.st_mode) && path == call.output)) {
    co_return fail(Errc::invalid, "{} is not a file", path);
  }
  if (S_ISREG(found.st_mode) && found.st_size == 0) co_return Status();
  const Result<MemberReport> label = co_await peek_member(loop, call.tls, path);
  if (label) {
    co_return fail(Errc::refused, "{} is a member of the array '{}'; pick another file", path,
                   label->array_name);
  }
  // A disk around a member, a member that is cut short, or one of a later release.
  const Errc code = label.error().code;
  if (code == Errc::refused || code == Errc::corrupt || code == Errc::unsupported) {
    co_return fail(Errc::refused, "{}; pick another file", label.error().message);
  }
  if (call.force) co_return Status();
  co_return fail(Errc::refused, "{} exists; --force overwrites it", path);
}

Status apply_rescue_maps(const ExtractCall& call, std::vector<Candidate>& members) {
  for (const auto& entry : call.rescue_maps) {
    const auto named = [&](const Candidate& member) {
      return same_member(member.path, entry.first);
    };
    const auto member = std::ranges::find_if(members, named);
    if (member == members.end()) {
      return fail(Errc::invalid, "{} has a map file, but cannot be opened", entry.first);
    }
    const Result<std::string> text = read_file(entry.second, kLargestRescueMap);
    if (!text) return text.error();
    Result<RescueMap> map = parse_rescue_map(*text);
    if (!map) return fail(Errc::invalid, "{}: {}", entry.second, map.error().message);
    member->device = rescued_device(member->device, std::move(*map));
  }
  return {};
}

// The members say which array it is, so "web" will do for "tank/web". "tank" is still `main`.
Task<Result<VolumeName>> volume_to_extract(EventLoop& loop, std::optional<WholeName> asked,
                                           std::vector<Candidate> members) {
  if (!asked) co_return WholeName().within;
  std::string other;
  for (const Candidate& member : members) {
    const Result<MemberReport> label = co_await examine_member(loop, member);
    if (label && label->array_name == asked->array) co_return asked->within;
    if (label) other = label->array_name;
  }
  if (asked->bare) asked->within.volume = asked->array;
  if (asked->bare || other.empty()) co_return asked->within;
  co_return fail(Errc::not_found, "these are members of the array '{}', and not of {}", other,
                 asked->array);
}

Task<Result<ExtractReport>> copy_out(EventLoop& loop, const ExtractCall& call,
                                     std::vector<Candidate> members, VolumeName& name) {
  if (const Status mapped = apply_rescue_maps(call, members); !mapped) co_return mapped.error();
  const Result<VolumeName> chosen = co_await volume_to_extract(loop, call.volume, members);
  if (!chosen) co_return chosen.error();
  name = *chosen;
  ImageFile image(call.output);
  ProgressBar bar;
  Progress progress{.what = "extract"};
  ExtractSink sink;
  sink.begin = [&](uint64_t size) { return image.begin(progress.total = size); };
  sink.write = [&](uint64_t offset, const Buffer& data) {
    progress.done = offset + data.size();
    bar.show(progress);
    return image.write(offset, data.span());
  };
  Result<ExtractReport> report = co_await extract_array(loop, std::move(members), sink, name);
  if (!report) co_return report;
  if (const Status finished = image.finish(); !finished) co_return finished.error();
  co_return report;
}

Task<Result<ExtractReport>> extract(EventLoop& loop, const ExtractCall& call, VolumeName& name) {
  Status allowed = co_await check_target(loop, call, call.output);
  if (allowed && !call.map.empty()) allowed = co_await check_target(loop, call, call.map);
  if (!allowed) co_return allowed.error();
  MemberOpener opener(loop, {.read_only = true, .claim_offset = kClaimOffset, .tls = call.tls});
  const Result<std::vector<Candidate>> members =
      co_await open_members(loop, opener, "", call.tls, call.members);
  if (!members) co_return members.error();
  Result<ExtractReport> report = co_await copy_out(loop, call, *members, name);
  for (const Candidate& member : *members) member.device->close();
  co_return report;
}

void warn_of_other_volumes(const ExtractReport& report, const VolumeName& name) {
  if (report.catalog_lost) {
    tell(
        "warning: the list of volumes cannot be read. The image has what main began with, and "
        "may lack a rollback");
  }
  std::vector<std::string> others = report.volumes;
  std::erase(others, name.volume);
  if (others.empty()) return;
  tell(fmt::format("the array has other volumes, which --volume copies one at a time: {}",
                   fmt::join(others, " ")));
}

bool is_whole(const ExtractReport& report) {
  return report.lost.empty() && !report.catalog_lost && !report.log_incomplete;
}

std::string verdict_on(const ExtractReport& report) {
  std::vector<std::string_view> sentences;
  if (!report.lost.empty()) sentences.emplace_back("What is lost reads as zeros there.");
  if (report.log_incomplete) {
    sentences.emplace_back(
        "Part of a log cannot be read, so some blocks may lack their latest writes. If the array "
        "has more members or log members, run the command again with those too.");
  }
  return sentences.empty() ? "Nothing is lost." : fmt::to_string(fmt::join(sentences, " "));
}

Outcome run_extract(const ExtractCall& call) {
  if (const Status sound = self_test(); !sound) return sound.error();
  if (is_nbd_uri(call.output) || same_member(call.output, call.map)) {
    return fail(Errc::invalid, "--output must be a file or a block device, and not the --map file");
  }
  const Result<std::unique_ptr<EventLoop>> loop = EventLoop::create();
  if (!loop) return loop.error();
  VolumeName name;
  const Result<ExtractReport> report = (*loop)->run(extract(**loop, call, name));
  if (!report) return report.error();
  warn_of_other_volumes(*report, name);
  if (!call.map.empty()) {
    const Status written = replace_file(call.map, format_rescue_map(report->size, report->lost));
    if (!written) return written.error();
  }
  Json json = {{"name", report->name},
               {"uuid", report->uuid},
               {"size", report->size},
               {"copied", report->copied},
               {"lost", ranges_json(report->lost)}};
  put_path(json, "output", call.output);
  json["volume"] = whole_name(report->name, name);
  json["volumes"] = Json::array();
  for (const std::string& volume : report->volumes) {
    json["volumes"].push_back(whole_name(report->name, {volume}));
  }
  json["catalog_lost"] = report->catalog_lost;
  json["log_incomplete"] = report->log_incomplete;
  const bool only_main = report->volumes.size() <= 1 && name.mark.empty();
  const std::string text =
      fmt::format("Copied {} of {} into {}, an image of {}. {}\n", format_size(report->copied),
                  printable(only_main ? report->name : json.value("volume", "")),
                  printable(call.output), format_size(report->size), verdict_on(*report));
  return Report{to_line(json), text + describe_lost(json["lost"]),
                is_whole(*report) ? 0 : kDataLost};
}

}  // namespace

Action extract_command(Arguments& arguments) {
  const auto call = std::make_shared<ExtractCall>();
  // Arguments are stored in the order of their declaration, so the members are known by then.
  const auto store_map = [call](const std::string& word) { add_rescue_map(*call, word); };
  const auto store_volume = [call](const std::string& word) {
    call->volume = name_from(word, NameKind::either);
  };
  arguments.path("--output", "FILE", call->output, "The image to write")
      .required()
      .value("--volume", "VOLUME", store_volume, "A volume or a snapshot (default: main)")
      .path("--map", "FILE", call->map, "Write a GNU ddrescue map file of the image")
      .flag("--force", call->force, "Overwrite the image and the map file")
      .members(call->members, "The members that are left")
      .required()
      .tls(call->tls)
      .values("--member-map", "MEMBER=FILE", store_map,
              "MEMBER is an image that ddrescue made, with this map file");
  return [call](bool) { return run_extract(*call); };
}

}  // namespace nmraid
