// `events`.

#include <unistd.h>

#include <algorithm>
#include <nlohmann/json.hpp>

#include "base/log.h"
#include "control/history.h"
#include "host/remembered.h"
#include "tools/cli/commands.h"
#include "tools/cli/connection.h"

namespace nmraid {
namespace {

struct EventsCall {
  std::string name;
  bool history = false;
  bool for_people = false;
};

std::string event_text(const EventsCall& call, const Json& event) {
  if (!call.for_people) return to_line(event) + '\n';
  const std::string kind = event.value("kind", "");
  const char* lead = kind == "command" ? "command: " : kind == "command_failed" ? "failed: " : "";
  return fmt::format("{}  {}{}\n", format_time(event.value("time", uint64_t{0})), lead,
                     printable(event.value("message", "")));
}

// The daemon also answers users of its --group, who cannot read the files.
Result<Json> past_events(const std::string& name) {
  ControlClient client;
  if (connect_daemon(client, name)) {
    const std::string request = to_line(HistoryRequest());
    if (Result<Json> reply = decode(client.request(request, kAnswerTimeout), name)) return reply;
  }
  Result<Json> stored = read_history(name);
  const bool uneventful = !stored && stored.error().code == Errc::not_found &&
                          std::ranges::count(remembered_arrays(), name) != 0;
  return uneventful ? Json{{"events", Json::array()}} : stored;
}

Outcome print_history(const EventsCall& call) {
  const Result<Json> history = past_events(call.name);
  if (!history) return history.error();
  std::string lines;
  for (const Json& event : history->at("events")) lines += event_text(call, event);
  if (!print_now(lines)) return fail(Errc::io, "cannot write to standard output");
  return Report();
}

Outcome follow_events(const EventsCall& call) {
  const std::string& name = call.name;
  ControlClient client;
  if (const Status connected = connect_daemon(client, name); !connected) return connected.error();
  const Result<Json> accepted = decode(client.request(to_line(EventsRequest())), name);
  if (!accepted) return accepted.error();
  fmt::print(stderr, "Following the events of {}; Ctrl-C ends.\n", name);
  for (;;) {
    const Result<Json> event = decode(client.receive(), name);
    if (!event || !print_now(event_text(call, *event))) break;
  }
  tell(fmt::format("the events of {} have ended", name));
  return Report();
}

Outcome run_events(const EventsCall& call) {
  static_cast<void>(ask_status(call.name, std::chrono::seconds(1)));
  return call.history ? print_history(call) : follow_events(call);
}

}  // namespace

Action events_command(Arguments& arguments) {
  const auto call = std::make_shared<EventsCall>();
  arguments.array(call->name)
      .flag("--history", call->history, "Print the events of the past, and exit");
  return [call](bool json) {
    call->for_people = !json && isatty(STDOUT_FILENO) != 0;
    return run_events(*call);
  };
}

}  // namespace nmraid
