// `locate`.

#include <nlohmann/json.hpp>

#include "tools/cli/commands.h"
#include "tools/cli/name_arguments.h"
#include "tools/cli/requests.h"
#include "tools/cli/terminal.h"

namespace nmraid {
namespace {

std::string describe_place(const Json& reply) {
  const std::string role = reply.at("role");
  std::string text = fmt::format("Offset {} of {}: {}", to_line(reply.at("offset")),
                                 member_in(reply, "member"), role);
  if (!reply.at("volume_offset").is_null()) {
    text += fmt::format(", {} volume offset {}", role == "data" ? "at" : "for",
                        to_line(reply.at("volume_offset")));
  }
  if (const Json volume = reply.value("volume", Json()); volume.is_string()) {
    const bool kept = role == "data" && reply.at("volume_offset").is_null();
    text += (kept ? ", kept for the snapshots of " : " of ") + volume.get<std::string>();
  }
  return text + '\n';
}

std::string describe_row(const Json& row) {
  if (row.empty()) return "Nothing was written there: it reads as zeros, and lies on no member.\n";
  std::vector<std::vector<std::string>> rows = {
      {"ROLE", "VOLUME OFFSET", "MEMBER OFFSET", "MEMBER"}};
  for (const Json& block : row) {
    const Json& offset = block.at("volume_offset");
    rows.push_back({block.value("role", "") + (block.at("stored") ? "" : " (zeros, not stored)"),
                    offset.is_null() ? "-" : to_line(offset), to_line(block.at("offset")),
                    get_path(block, "member").value_or("")});
  }
  return format_table(rows);
}

std::string describe_location(const Json& reply) {
  return reply.contains("row") ? describe_row(reply.at("row")) : describe_place(reply);
}

}  // namespace

Action locate_command(Arguments& arguments) {
  const auto call = std::make_shared<VolumeCall<LocateRequest>>();
  call->declare(arguments, NameKind::volume, /*implicit_main=*/true)
      .size("OFFSET", call->request.offset, "In bytes")
      .required()
      .member("--member", call->request.member, "OFFSET is on this member: show what it holds");
  return [call](bool) { return submit(call->name, call->request, describe_location); };
}

}  // namespace nmraid
