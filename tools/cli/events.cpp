// `events`.

#include <algorithm>
#include <nlohmann/json.hpp>

#include "control/history.h"
#include "host/remembered.h"
#include "tools/cli/commands.h"
#include "tools/cli/connection.h"

namespace nmraid {
namespace {

struct EventsCall {
  std::string name;
  bool history = false;
};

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

Outcome print_history(const std::string& name) {
  const Result<Json> history = past_events(name);
  if (!history) return history.error();
  std::string lines;
  for (const Json& event : history->at("events")) lines += to_line(event) + '\n';
  if (!print_now(lines)) return fail(Errc::io, "cannot write to standard output");
  return Report();
}

Outcome follow_events(const std::string& name) {
  ControlClient client;
  if (const Status connected = connect_daemon(client, name); !connected) return connected.error();
  const Result<Json> accepted = decode(client.request(to_line(EventsRequest())), name);
  if (!accepted) return accepted.error();
  fmt::print(stderr, "Following the events of {}; Ctrl-C ends.\n", name);
  for (;;) {
    const ControlClient::Reply event = client.receive();
    if (event.error || !print_now(event.json + '\n')) break;
  }
  tell(fmt::format("the events of {} have ended", name));
  return Report();
}

Outcome run_events(const EventsCall& call) {
  static_cast<void>(ask_status(call.name, std::chrono::seconds(1)));
  return call.history ? print_history(call.name) : follow_events(call.name);
}

}  // namespace

Action events_command(Arguments& arguments) {
  const auto call = std::make_shared<EventsCall>();
  arguments.array(call->name)
      .flag("--history", call->history, "Print the events of the past, and exit");
  return [call](bool) { return run_events(*call); };
}

}  // namespace nmraid
