#include "tools/cli/requests.h"

#include <nlohmann/json.hpp>

#include "base/log.h"
#include "tools/cli/commands.h"
#include "tools/cli/connection.h"
#include "tools/cli/describe.h"

namespace nmraid {
namespace {

std::string describe_state(const std::string& array_name, const Json& reply) {
  if (!reply.contains("state")) return {};
  std::string text = fmt::format("{} is {}", array_name, reply.value("state", ""));
  if (reply.at("state") != "failed") text += ", and " + describe_protection(reply.at("can_lose"));
  text += ".\n";
  if (!reply.at("job").is_null()) text += format_progress(progress_in(reply.at("job"))) + '\n';
  return text + describe_trouble(reply);
}

}  // namespace

Outcome submit(const std::string& array_name, const Request& request,
               const DescribeReply& describe) {
  const Result<Json> reply = ask_patiently(array_name, request);
  if (!reply) return reply.error();
  return report_reply(array_name, request, *reply, describe ? describe(*reply) : "");
}

Report report_reply(const std::string& array_name, const Request& request, const Json& reply,
                    const std::string& description) {
  for (const Json& warning : reply.value("warnings", Json())) {
    tell("warning: " + warning.get<std::string>());
  }
  Report report{to_line(reply), description + describe_state(array_name, reply)};
  if (const Json failure = reply.value("failure", Json()); failure.is_string()) {
    tell(failure.get<std::string>());
    report.exit_status = 1;
  }
  if (waits(request) && has_lost_data(reply)) report.exit_status = kDataLost;
  return report;
}

std::string member_in(const Json& reply, const char* key) {
  return fmt::format("{} (member {})", printable(get_path(reply, key).value_or("")),
                     to_line(reply.at("id")));
}

}  // namespace nmraid
