// `add`, `fail`, `replace`, `remove` and `clear`.

#include <nlohmann/json.hpp>

#include "base/text.h"
#include "control/names.h"
#include "host/places.h"
#include "tools/cli/commands.h"
#include "tools/cli/connection.h"
#include "tools/cli/describe.h"
#include "tools/cli/member_files.h"
#include "tools/cli/requests.h"

namespace nmraid {
namespace {

constexpr const char* kOverwriteHelp =
    "Overwrite a file system, a partition table or another array";
constexpr const char* kGiveUpHelp = "Go on even if data that only this member holds is given up";

struct AddCall : RequestCall<AddRequest> {
  std::vector<std::string> words;
  std::optional<uint64_t> member_size;
  bool background = false;
};

struct ReplaceCall : RequestCall<ReplaceRequest> {
  std::optional<uint64_t> member_size;
};

// A member that was away goes by its id, since another disk may have its path by now.
std::string describe_departure(const Json& reply, std::string_view what, std::string_view disk) {
  if (reply.value("at_path", true)) return fmt::format("{} {}{}.\n", member_in(reply), what, disk);
  return fmt::format("Member {}, which was away, {}.\n", to_line(reply.at("id")), what);
}

std::string describe_leaving(const Json& reply, bool waited) {
  return waited ? describe_departure(reply, "has left the array", ", and may be taken out") : "";
}

std::string describe_clear(const Json& reply) {
  const Json& id = reply.at("id");
  if (id.is_null()) return "The error counts of all members are reset, and so are the alarms.\n";
  return fmt::format("The error counts of member {} are reset.\n", to_line(id));
}

std::string describe_log_choice(const std::string& name, const Json& reply) {
  const unsigned members = reply.at("log_members");
  const unsigned parity = reply.at("log_parity");
  if (members > parity) return "The log members alone now answer a small flush.\n";
  return fmt::format(
      "A flush still waits for {}, so that {} loses nothing when all its log members die.\n"
      "Without that wait, flushes are several times as fast, but the last flushed writes are lost "
      "if\n{} in a crash. To choose that: nmraid reshape {} --log-parity {}\n",
      counted(parity + 1 - members, "other member"), name,
      members == 1 ? "the log member dies" : "all log members die", name, members - 1);
}

std::string describe_add(const Json& reply) {
  const std::string member = member_in(reply);
  const Json& role = reply.at("role");
  if (role == "returned") return member + " is back, and gets what it missed.\n";
  if (role == "replacement") return member + " takes a lost member's place.\n";
  if (role == "log") return member + " is a log member.\n";
  if (role == "spare") {
    const bool known = reply.contains("stands_in_for");
    return member + " is held in reserve." +
           (known ? " It " + describe_coverage(reply) + ".\n" : "\n");
  }
  return member + " adds room.\n";
}

// Asks a request that offers the device at `path`, and first makes that file if it is to be made.
Result<Json> offer(const std::string& array_name, const Request& request, const std::string& path,
                   std::optional<uint64_t> member_size) {
  const bool makes_file = member_size && is_missing_file(path);
  const Status ready = makes_file ? make_member_file(path, *member_size) : check_full_path(path);
  if (!ready) return ready.error();
  warn_if_misaligned(path);
  Result<Json> reply = ask_patiently(array_name, request);
  // A file that nothing was written to has not become a member.
  if (!reply && makes_file && !interrupted()) remove_if_unwritten(path);
  return reply;
}

// A bare number is an id, unless a file has that name or is to get it.
AddRequest add_request(const AddCall& call, const std::string& word) {
  AddRequest request = call.request;
  const MemberName member{absolute_member(word), parse_number<uint64_t>(word)};
  if (member.id && !call.member_size && is_missing_file(member.path)) {
    request.member = member;
  } else {
    request.path = member.path;
  }
  return request;
}

// Stops at the first that is refused. The reply is the last one's, and lists them all.
Outcome run_add(const AddCall& call) {
  Json last;
  Json added = Json::array();
  std::string text;
  std::string done;
  for (const std::string& word : call.words) {
    const AddRequest request = add_request(call, word);
    const Result<Json> reply = offer(call.name, request, request.path, call.member_size);
    if (!reply && done.empty()) return reply.error();
    if (!reply)
      return fail(reply.error().code, "{}; added before it:{}", reply.error().message, done);
    last = *reply;
    Json& entry = added.emplace_back(Json{{"id", last.at("id")}, {"role", last.at("role")}});
    put_path(entry, "path", get_path(last, "path").value_or(""));
    text += describe_add(last);
    done += " " + word;
  }
  last["added"] = added;
  if (last.at("role") == "room") text += describe_room(call.name, last);
  if (last.at("role") == "log") text += describe_log_choice(call.name, last);
  if (last.value("suits_log", false)) {
    text += fmt::format(
        "It is an SSD beside hard disks, and makes nothing faster in this role. To speed up "
        "flushes,\nremove it, and run: nmraid add {} MEMBER --log\n",
        call.name);
  }
  return report_reply(call.name, call.request, last, text);
}

Outcome run_replace(const ReplaceCall& call) {
  const Result<Json> reply = offer(call.name, call.request, call.request.path, call.member_size);
  if (!reply) return reply.error();
  return report_reply(call.name, call.request, *reply, describe_leaving(*reply, call.request.wait));
}

}  // namespace

Action add_command(Arguments& arguments) {
  const auto call = std::make_shared<AddCall>();
  const auto store = [call](const std::string& word) { call->words.push_back(word); };
  arguments.array(call->name)
      .values("MEMBER", "", store, "Files, block devices or NBD URIs")
      .required()
      .flag("--spare", call->request.spare, "Hold them in reserve")
      .flag("--log", call->request.log, "Use them, as SSDs, to make flushes faster")
      .member_size(call->member_size)
      .flag("--force", call->request.force, kOverwriteHelp)
      .flag("--background", call->background, "Accepted; add never waits");
  return [call](bool) { return run_add(*call); };
}

Action fail_command(Arguments& arguments) {
  const auto call = std::make_shared<RequestCall<FailRequest>>();
  arguments.array(call->name)
      .member("MEMBER", call->request.member, "Path or id")
      .required()
      .flag("--force", call->request.force, kGiveUpHelp);
  return [call](bool) {
    return submit(call->name, call->request,
                  [](const Json& reply) { return describe_departure(reply, "is out of use", ""); });
  };
}

Action replace_command(Arguments& arguments) {
  const auto call = std::make_shared<ReplaceCall>();
  arguments.array(call->name)
      .member("OLD", call->request.member, "Path or id")
      .required()
      .path("NEW", "", call->request.path, "A file, a block device or an NBD URI")
      .required()
      .member_size(call->member_size)
      .flag("--force", call->request.force, kOverwriteHelp)
      .job(call->request.wait);
  return [call](bool) { return run_replace(*call); };
}

Action remove_command(Arguments& arguments) {
  const auto call = std::make_shared<RequestCall<RemoveRequest>>();
  arguments.array(call->name)
      .member("MEMBER", call->request.member, "Path or id")
      .required()
      .flag("--force", call->request.force, kGiveUpHelp)
      .job(call->request.wait);
  return [call](bool) {
    return submit(call->name, call->request,
                  [&](const Json& reply) { return describe_leaving(reply, call->request.wait); });
  };
}

Action clear_command(Arguments& arguments) {
  const auto call = std::make_shared<RequestCall<ClearRequest>>();
  arguments.array(call->name).member("MEMBER", call->request.member, "Path or id");
  return [call](bool) { return submit(call->name, call->request, describe_clear); };
}

}  // namespace nmraid
