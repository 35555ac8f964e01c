#pragma once

#include <string>

#include "host/json.h"

// The daemon's replies, for people. Each text ends with a line break, or is empty.

namespace nmraid {

std::string describe_status(const Json& status);
// The lost ranges and the advice, of a status or of the reply to a command.
std::string describe_trouble(const Json& reply);
std::string describe_lost(const Json& ranges, const std::string& volume = "the volume");
// Whether a status or such a reply tells of lost blocks, in any volume or snapshot.
bool has_lost_data(const Json& reply);
// How to take the room that is there, or why it cannot be taken: of a status or such a reply.
std::string describe_room(const std::string& array_name, const Json& reply);
// "can lose 2 members", with no line break.
std::string describe_protection(unsigned can_lose);
// "tank: healthy, can lose 2 members", with no line break.
std::string describe_headline(const Json& status);
// "can stand in for members 0, 1", with no line break.
std::string describe_coverage(const Json& spare);

}  // namespace nmraid
