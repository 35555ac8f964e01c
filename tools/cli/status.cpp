// `status`.

#include <unistd.h>

#include <algorithm>
#include <nlohmann/json.hpp>

#include "control/status_json.h"
#include "host/places.h"
#include "host/remembered.h"
#include "os/files.h"
#include "tools/cli/commands.h"
#include "tools/cli/connection.h"
#include "tools/cli/describe.h"

namespace nmraid {
namespace {

struct StatusCall {
  std::string name;
  bool check = false, watch = false, json = false;
};

constexpr int kCritical = 2;

int health_of(const Json& status) {
  if (status.at("state") == "failed" || !status.at("lost").empty()) return kCritical;
  // After a reshape has stopped half-way, the code promises more than the old data has.
  const bool short_of_code =
      status.at("job").is_null() && status.at("can_lose") < shape_in(status.at("code")).tolerance();
  return status.at("state") == "healthy" && !short_of_code ? 0 : 1;
}

Outcome status_of_one(const std::string& name) {
  const Result<Json> status = ask_status(name);
  if (!status) return status.error();
  return Report{to_line(*status), describe_status(*status), health_of(*status)};
}

// A socket with no daemon behind it tells of a crash, so it counts as trouble. An array that was
// stopped does not.
Report status_of_all() {
  Json all = {{"arrays", Json::array()}, {"unreachable", Json::array()}};
  std::vector<std::string> stopped = remembered_arrays();
  Report report;
  for (const std::string& file : list_directory(run_directory())) {
    const std::string name = file.substr(0, file.rfind('.'));
    if (!file.ends_with(".ctl") || !check_array_name(name)) continue;
    std::erase(stopped, name);
    if (!report.text.empty()) report.text += '\n';
    const Result<Json> status = ask_status(name);
    if (status) {
      all["arrays"].push_back(*status);
      report.text += describe_status(*status);
    } else {
      all["unreachable"].push_back(
          {{"name", name}, {"error", error_json(status.error())["error"]}});
      report.text += fmt::format("{}: unreachable: {}\n", name, status.error().message);
    }
    report.exit_status = std::max(report.exit_status, status ? health_of(*status) : kCritical);
  }
  std::erase_if(stopped, [](const std::string& name) { return !check_array_name(name); });
  if (!report.text.empty() && !stopped.empty()) report.text += '\n';
  for (const std::string& name : stopped) {
    report.text += fmt::format("{0}: stopped; start it with 'nmraid start {0}'\n", name);
  }
  if (report.text.empty()) report.text = "No array is running. 'nmraid create' makes one.\n";
  all["stopped"] = stopped;
  report.json = to_line(all);
  return report;
}

Outcome status_now(const StatusCall& call) {
  Outcome outcome = call.name.empty() ? status_of_all() : status_of_one(call.name);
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
      .flag("--check", call->check, "Exit with 0 healthy, 1 degraded, 2 failed or data lost")
      .flag("--watch", call->watch, "Keep it up to date until Ctrl-C");
  return [call](bool json) {
    call->json = json;
    return run_status(*call);
  };
}

}  // namespace nmraid
