#pragma once

#include <chrono>
#include <string>

#include "array/api/examine.h"
#include "control/request.h"
#include "host/json.h"
#include "nmraid/control_client.h"
#include "tools/cli/terminal.h"

// Talking to an array's daemon. A refusal by the daemon comes back as an Error.

namespace nmraid {

inline constexpr std::chrono::seconds kAnswerTimeout{10};

// A daemon holds the name, and does not listen.
bool starting_or_stopping(const std::string& array_name);
// For the status, a user who may not control the array gets the monitors' socket.
enum class Purpose : uint8_t { control, status };
// `not_found` when no daemon is there, and `busy` when one is starting or stopping.
Status connect_daemon(ControlClient& client, const std::string& array_name,
                      Purpose purpose = Purpose::control);
Result<Json> decode(const ControlClient::Reply& reply, const std::string& array_name);

// The first answer of a daemon that is older than this program gets a warning.
Result<Json> ask_status(const std::string& array_name,
                        ControlClient::Timeout limit = kAnswerTimeout);

// For a command that is about to replace that daemon.
void excuse_older_daemon(const std::string& array_name);

// The status of the member's array, if that runs on this host. The label may have an old name.
std::optional<Json> status_if_running(const MemberReport& member);

// Waits for as long as the daemon answers at all, or until Ctrl-C, and shows the job meanwhile.
Result<Json> ask_patiently(const std::string& array_name, const Request& request);

Progress progress_in(const Json& job);

}  // namespace nmraid
