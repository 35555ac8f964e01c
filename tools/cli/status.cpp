// `status`.

#include <unistd.h>

#include <algorithm>
#include <nlohmann/json.hpp>

#include "base/log.h"
#include "control/status_json.h"
#include "host/places.h"
#include "host/refused_start.h"
#include "host/remembered.h"
#include "os/files.h"
#include "tools/cli/commands.h"
#include "tools/cli/connection.h"
#include "tools/cli/describe.h"

namespace nmraid {
namespace {

struct StatusCall {
  std::string name;
  bool check = false, quiet = false, watch = false, json = false;
};

constexpr int kCritical = 2;

int health_of(const Json& status) {
  if (status.at("state") == "failed" || has_lost_data(status)) return kCritical;
  for (const Json& volume : status.value("volumes", Json())) {
    if (volume.at("room_warning") != 0) return 1;
  }
  // After a reshape has stopped half-way, the code promises more than the old data has.
  const bool short_of_code =
      status.at("job").is_null() && status.at("can_lose") < shape_in(status.at("code")).tolerance();
  const auto failing = [](const Json& member) { return member.value("failing", false); };
  // An older daemon calls such an array healthy.
  const bool no_writes = !status.at("read_only") && status.at("write_problem").is_string();
  const bool well = status.at("state") == "healthy" && !short_of_code && !no_writes &&
                    std::none_of(status.at("members").begin(), status.at("members").end(), failing);
  return well ? 0 : 1;
}

Outcome status_of_one(const StatusCall& call) {
  const Result<Json> status = ask_status(call.name);
  if (!status) return status.error();
  const int health = health_of(*status);
  return Report{to_line(*status), call.quiet && health == 0 ? "" : describe_status(*status),
                health};
}

// A socket with no daemon behind it tells of a crash, so it counts as trouble, and so does a start
// that was refused. An array that was stopped does not.
Report status_of_all(bool quiet) {
  Json all = {
      {"arrays", Json::array()}, {"unreachable", Json::array()}, {"refused", Json::array()}};
  std::vector<std::string> stopped = remembered_arrays();
  std::erase_if(stopped, [](const std::string& name) { return !check_array_name(name); });
  Report report;
  const auto add = [&](const std::string& text, int health) {
    if (!quiet || health != 0) report.text += (report.text.empty() ? "" : "\n") + text;
    report.exit_status = std::max(report.exit_status, health);
  };
  const auto add_trouble = [&](const char* kind, const std::string& name, const Error& error) {
    all[kind].push_back({{"name", name}, {"error", error_json(error)["error"]}});
    add(fmt::format("{}: {}: {}\n", name, kind, printable(error.message)), kCritical);
  };
  for (const std::string& file : list_directory(run_directory())) {
    const std::string name = file.substr(0, file.rfind('.'));
    if (!check_array_name(name)) continue;
    if (file.ends_with(".refused")) {
      if (const auto cause = refused_start(name)) add_trouble("refused", name, *cause);
    } else if (file.ends_with(".ctl")) {
      std::erase(stopped, name);
      if (const Result<Json> status = ask_status(name)) {
        all["arrays"].push_back(*status);
        add(describe_status(*status), health_of(*status));
      } else {
        add_trouble("unreachable", name, status.error());
      }
    }
  }
  std::string idle;
  for (const std::string& name : stopped) {
    if (refused_start(name)) continue;
    idle += fmt::format("{0}: stopped; start it with 'nmraid start {0}'\n", name);
  }
  if (report.text.empty() && idle.empty())
    idle = "No array is running. 'nmraid create' makes one.\n";
  if (!idle.empty()) add(idle, 0);
  all["stopped"] = stopped;
  report.json = to_line(all);
  return report;
}

Outcome status_now(const StatusCall& call) {
  Outcome outcome = call.name.empty() ? status_of_all(call.quiet) : status_of_one(call);
  if (outcome && !call.check) outcome->exit_status = 0;
  return outcome;
}

// Goes on through a restart of the daemon.
Outcome watch(const StatusCall& call) {
  catch_interrupts();
  const bool redraw = !call.json && isatty(STDOUT_FILENO) != 0;
  for (std::string shown; !interrupted(); sleep(1)) {
    const Outcome outcome = status_now(call);
    if (!outcome && shown.empty()) return outcome.error();
    const Report report =
        outcome ? *outcome : Report{error_line(outcome.error()), outcome.error().message + '\n'};
    std::string text = (call.json ? report.json : report.text) + '\n';
    if (text != shown && !print_now((redraw ? "\033[H\033[J" : "") + text)) break;
    shown = std::move(text);
  }
  return Report();
}

Outcome run_status(const StatusCall& call) {
  Outcome outcome = call.watch ? watch(call) : status_now(call);
  if (outcome || !call.check) return outcome;
  tell(outcome.error().message);
  return Report{error_line(outcome.error()), "", kCritical};
}

}  // namespace

Action status_command(Arguments& arguments) {
  const auto call = std::make_shared<StatusCall>();
  arguments.array(call->name, false)
      .flag("--check", call->check, "Exit with 0 if all is well, 1 for a warning, 2 if critical")
      .flag("--quiet", call->quiet, "Show only arrays that are not well, as for cron")
      .flag("--watch", call->watch, "Keep it up to date until Ctrl-C");
  return [call](bool json) {
    call->json = json;
    return run_status(*call);
  };
}

}  // namespace nmraid
