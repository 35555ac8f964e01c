#include "daemon/inheritance.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include <cstdlib>
#include <nlohmann/json.hpp>

#include "host/json.h"
#include "host/places.h"
#include "os/files.h"

namespace nmraid {
namespace {

constexpr const char* kHandoverVariable = "NMRAID_HANDOVER";
// execv() refuses a variable of 128 KiB.
constexpr size_t kLongestVariable = 64 * kKiB;

int kept_open(const Fd& socket) {
  return socket && fcntl(socket.get(), F_SETFD, 0) == 0 ? socket.get() : -1;
}

Fd inherited_socket(const Json& object, const char* key) {
  const int number = object.value(key, -1);
  return fcntl(number, F_SETFD, FD_CLOEXEC) == 0 ? Fd(number) : Fd();
}

void set_handover_variable(const Json& object) {
  std::string text = to_line(object);
  if (text.size() > kLongestVariable) {
    Fd file(memfd_create("handover", 0));
    if (!write_all(file.get(), text, "the handover")) return;
    text = to_line(Json{{"pid", getpid()}, {"file", file.release()}});
  }
  setenv(kHandoverVariable, text.c_str(), 1);
}

Result<Json> take_handover_variable() {
  Result<Json> object = parse_object(environment_value(kHandoverVariable));
  unsetenv(kHandoverVariable);
  // In any other process, the numbers would mean other files.
  if (!object || object->value("pid", 0) != getpid()) return Error{Errc::not_found, ""};
  const Fd file = inherited_socket(*object, "file");
  if (!file) return object;
  const Result<std::string> text = read_file(fmt::format("/proc/self/fd/{}", file.get()), kGiB);
  if (!text) return text.error();
  return parse_object(*text);
}

}  // namespace

void Inheritance::pass_on() const {
  Json list = Json::array();
  for (const auto& [socket, agreement, received, only_writer] : sessions) {
    list.push_back({{"socket", kept_open(socket)},
                    {"export", agreement.export_key},
                    {"structured_replies", agreement.structured_replies},
                    {"allocation_context", agreement.allocation_context},
                    {"bitmaps", agreement.bitmap_keys},
                    {"only_writer", only_writer},
                    {"received", received}});
  }
  Json own_sockets = Json::array();
  for (const auto& [key, volume, group, listener] : group_sockets) {
    own_sockets.push_back(
        {{"socket", kept_open(listener)}, {"export", key}, {"volume", volume}, {"group", group}});
  }
  const Json object = {{"pid", getpid()},
                       {"uuid", array_uuid},
                       {"listen", listen},
                       {"local_listener", kept_open(local_listener)},
                       {"tcp_listener", kept_open(tcp_listener)},
                       {"sessions", list},
                       {"group_sockets", own_sockets}};
  set_handover_variable(object);
}

std::optional<Inheritance> Inheritance::receive() {
  const Result<Json> object = take_handover_variable();
  if (!object) return {};
  Inheritance handover{.array_uuid = object->value("uuid", ""),
                       .listen = object->value("listen", ""),
                       .local_listener = inherited_socket(*object, "local_listener"),
                       .tcp_listener = inherited_socket(*object, "tcp_listener")};
  for (const Json& session : object->at("sessions")) {
    handover.sessions.push_back(
        {inherited_socket(session, "socket"),
         {session.at("export"), session.at("structured_replies"), session.at("allocation_context"),
          session.value("bitmaps", std::vector<std::string>())},
         session.at("received"),
         session.value("only_writer", false)});
  }
  for (const Json& own : object->value("group_sockets", Json::array())) {
    handover.group_sockets.push_back(
        {own.at("export"), own.at("volume"), own.at("group"), inherited_socket(own, "socket")});
  }
  return handover;
}

}  // namespace nmraid
