#include "tools/cli/connection.h"

#include <nlohmann/json.hpp>
#include <set>

#include "host/name_lock.h"
#include "host/places.h"
#include "host/refused_start.h"
#include "host/release.h"
#include "host/remembered.h"

namespace nmraid {
namespace {

bool nobody_listens(std::error_code error) {
  return error == std::errc::no_such_file_or_directory || error == std::errc::connection_refused;
}

// True once for each array.
bool first_word_on_release(const std::string& array_name) {
  static std::set<std::string> mentioned;
  return mentioned.insert(array_name).second;
}

}  // namespace

void excuse_older_daemon(const std::string& array_name) {
  first_word_on_release(array_name);
}

bool starting_or_stopping(const std::string& array_name) {
  return nobody_listens(ControlClient().connect(run_file(array_name, "ctl"))) &&
         NameLock::holder(array_name);
}

Status connect_daemon(ControlClient& client, const std::string& array_name, Purpose purpose) {
  const std::string path = run_file(array_name, "ctl");
  std::error_code error = client.connect(path);
  if (error == std::errc::permission_denied && purpose == Purpose::status) {
    const std::error_code as_monitor = client.connect(run_file(array_name, "status"));
    if (as_monitor != std::errc::no_such_file_or_directory) error = as_monitor;
  }
  if (!error) return {};
  if (error == std::errc::permission_denied) {
    return fail(Errc::refused,
                "only root, the daemon's user and its --group may use {}; its --monitor-group may "
                "only read the status",
                path);
  }
  if (!nobody_listens(error)) return errno_error(error.value(), "cannot connect to " + path);
  if (const auto holder = NameLock::holder(array_name)) {
    return fail(Errc::busy, "{} is starting or stopping, as process {}; try again soon", array_name,
                *holder);
  }
  if (const auto cause = refused_start(array_name)) {
    return fail(Errc::not_found, "{} is not running, because its start failed: {}", array_name,
                cause->message);
  }
  return fail(Errc::not_found, "{0} is not running; start it with 'nmraid start {0}'", array_name);
}

Result<Json> decode(const ControlClient::Reply& reply, const std::string& array_name) {
  if (reply.error == std::errc::timed_out) {
    return fail(Errc::timeout, "the daemon of {} does not answer; is its process stopped?",
                array_name);
  }
  if (reply.error) {
    return fail(Errc::gone, "the daemon of {0} has ended; see its log, and 'nmraid start {0}'",
                array_name);
  }
  Result<Json> object = parse_object(reply.json);
  if (!object) return fail(Errc::corrupt, "the reply of {}'s daemon is not JSON", array_name);
  if (const auto refusal = error_in(*object)) return *refusal;
  return object;
}

Result<Json> ask_status(const std::string& array_name, ControlClient::Timeout limit) {
  ControlClient client;
  if (const Status connected = connect_daemon(client, array_name, Purpose::status); !connected) {
    return connected.error();
  }
  Result<Json> status = decode(client.request(to_line(StatusRequest()), limit), array_name);
  if (status && is_older_release(status->value("version", "")) &&
      first_word_on_release(array_name)) {
    tell(
        fmt::format("warning: the daemon of {0} is older than this command, and lacks its newest "
                    "checks; run 'nmraid restart {0}'",
                    array_name));
  }
  return status;
}

std::optional<Json> status_if_running(const MemberReport& member) {
  for (const std::string& name : {member.array_name, remembered_name(member.array_uuid)}) {
    if (!check_array_name(name)) continue;
    const Result<Json> status = ask_status(name);
    if (status && status->at("uuid") == member.array_uuid) return std::make_optional(*status);
  }
  return std::nullopt;
}

Result<Json> ask_patiently(const std::string& array_name, const Request& request) {
  constexpr std::chrono::milliseconds kInterval(250);
  static_cast<void>(ask_status(array_name, std::chrono::seconds(1)));
  ControlClient client;
  if (const Status connected = connect_daemon(client, array_name); !connected) {
    return connected.error();
  }
  catch_interrupts();
  ProgressBar bar;
  const bool for_job = waits(request);
  ControlClient::Reply reply = client.request(to_line(request), kInterval);
  while (reply.error == std::errc::timed_out) {
    if (interrupted()) {
      return fail(Errc::stopping, "interrupted; the daemon goes on with it: see 'nmraid {}'",
                  for_job ? "job " + array_name + " wait" : "status " + array_name);
    }
    const Result<Json> status = ask_status(array_name, 3 * kAnswerTimeout);
    if (!status && status.error().code == Errc::timeout) break;
    if (status && for_job && !status->at("job").is_null()) bar.show(progress_in(status->at("job")));
    reply = client.receive(kInterval);
  }
  return decode(reply, array_name);
}

Progress progress_in(const Json& job) {
  return {job.at("kind"),        job.at("done"),  job.at("total"), job.at("bytes_per_second"),
          job.at("eta_seconds"), job.at("paused")};
}

}  // namespace nmraid
