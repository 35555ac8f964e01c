#include "daemon/handover.h"

#include <fcntl.h>
#include <unistd.h>

#include <cstdlib>
#include <nlohmann/json.hpp>

#include "host/json.h"
#include "host/places.h"

namespace nmraid {
namespace {

constexpr const char* kHandoverVariable = "NMRAID_HANDOVER";

int kept_open(const Fd& socket) {
  return socket && fcntl(socket.get(), F_SETFD, 0) == 0 ? socket.get() : -1;
}

Fd inherited_socket(const Json& object, const char* key) {
  const int number = object.value(key, -1);
  return fcntl(number, F_SETFD, FD_CLOEXEC) == 0 ? Fd(number) : Fd();
}

}  // namespace

void Handover::pass_on() const {
  Json list = Json::array();
  for (const auto& [socket, agreement, received] : sessions) {
    list.push_back({{"socket", kept_open(socket)},
                    {"export", agreement.export_name},
                    {"structured_replies", agreement.structured_replies},
                    {"allocation_context", agreement.allocation_context},
                    {"received", received}});
  }
  const Json object = {{"pid", getpid()},
                       {"uuid", array_uuid},
                       {"listen", listen},
                       {"local_listener", kept_open(local_listener)},
                       {"tcp_listener", kept_open(tcp_listener)},
                       {"sessions", list}};
  setenv(kHandoverVariable, to_line(object).c_str(), 1);
}

std::optional<Handover> Handover::receive() {
  const Result<Json> object = parse_object(environment_value(kHandoverVariable));
  unsetenv(kHandoverVariable);
  // In any other process, the numbers would mean other files.
  if (!object || object->value("pid", 0) != getpid()) return {};
  Handover handover{.array_uuid = object->value("uuid", ""),
                    .listen = object->value("listen", ""),
                    .local_listener = inherited_socket(*object, "local_listener"),
                    .tcp_listener = inherited_socket(*object, "tcp_listener")};
  for (const Json& session : object->at("sessions")) {
    handover.sessions.push_back(
        {inherited_socket(session, "socket"),
         {session.at("export"), session.at("structured_replies"), session.at("allocation_context")},
         session.at("received")});
  }
  return handover;
}

}  // namespace nmraid
