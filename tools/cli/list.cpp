// `list`.

#include <nlohmann/json.hpp>

#include "control/status_json.h"
#include "host/places.h"
#include "os/files.h"
#include "tools/cli/commands.h"
#include "tools/cli/connection.h"
#include "tools/cli/describe.h"
#include "tools/cli/describe_volumes.h"
#include "tools/cli/name_arguments.h"

namespace nmraid {
namespace {

std::string describe_listing(const std::string& array_name, const Json& reply, bool snapshots) {
  const Json& volumes = reply.at("volumes");
  std::string text = fmt::format("{}: {}\n{}", array_name, describe_space(reply.at("space")),
                                 describe_volumes(volumes, volumes.size()));
  if (const std::string table = snapshots ? describe_snapshots(volumes) : ""; !table.empty()) {
    text += '\n' + table;
  }
  for (const Json& volume : volumes) text += describe_lost(volume.at("lost"), volume.at("name"));
  return text;
}

// An array that does not answer is named, and makes the exit status 1.
Report list_all(const ListRequest& request) {
  Json all = {{"space", space_json({})}, {"volumes", Json::array()}, {"arrays", Json::array()}};
  Report report;
  for (const std::string& file : list_directory(run_directory())) {
    const std::string name = file.substr(0, file.rfind('.'));
    if (!file.ends_with(".ctl") || !check_array_name(name)) continue;
    const Result<Json> reply = ask_patiently(name, request);
    if (!reply) {
      tell(name + ": " + reply.error().message);
      report.exit_status = 1;
      continue;
    }
    for (const auto& sum : all["space"].items()) {
      sum.value() = sum.value().get<uint64_t>() + reply->at("space").at(sum.key()).get<uint64_t>();
    }
    for (const Json& volume : reply->at("volumes")) all["volumes"].push_back(volume);
    all["arrays"].push_back({{"name", name}, {"space", reply->at("space")}});
    if (!report.text.empty()) report.text += '\n';
    report.text += describe_listing(name, *reply, request.snapshots);
  }
  if (report.text.empty() && report.exit_status == 0) report.text = "No array is running.\n";
  report.json = to_line(all);
  return report;
}

}  // namespace

Action list_command(Arguments& arguments) {
  const auto call = std::make_shared<RequestCall<ListRequest>>();
  const auto store_name = [call](const std::string& word) {
    const WholeName name = name_from(word, NameKind::volume);
    call->name = name.array;
    if (!name.bare) call->request.volume = name.within.volume;
  };
  arguments.value("NAME", "", store_name, "An array or a volume (default: every running array)")
      .flag("--snapshots", call->request.snapshots, "Also list snapshots and bookmarks");
  return [call](bool json) -> Outcome {
    ListRequest request = call->request;
    request.snapshots = request.snapshots || json;
    if (call->name.empty()) return list_all(request);
    return submit(call->name, request, [&](const Json& reply) {
      return json ? "" : describe_listing(call->name, reply, request.snapshots);
    });
  };
}

}  // namespace nmraid
