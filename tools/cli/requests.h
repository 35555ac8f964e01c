#pragma once

#include <functional>
#include <string>

#include "control/request.h"
#include "host/json.h"
#include "tools/cli/arguments.h"

// What the commands share that are one request to the daemon.

namespace nmraid {

template <typename OneRequest>
struct RequestCall {
  std::string name;
  OneRequest request;
};

// For people: what has come of a request, before the array's state.
using DescribeReply = std::function<std::string(const Json& reply)>;

// Asks, tells the reply's warnings, and makes the report.
Outcome submit(const std::string& array_name, const Request& request,
               const DescribeReply& describe = {});
Report report_reply(const std::string& array_name, const Request& request, const Json& reply,
                    const std::string& description);

// "PATH (member ID)".
std::string member_in(const Json& reply, const char* key = "path");

}  // namespace nmraid
