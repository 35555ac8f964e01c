// `snapshot`, `bookmark`, `hold`, `release`, `rollback` and `diff`.

#include <algorithm>
#include <nlohmann/json.hpp>

#include "base/range_set.h"
#include "control/advice.h"
#include "control/names.h"
#include "control/status_json.h"
#include "tools/cli/commands.h"
#include "tools/cli/connection.h"
#include "tools/cli/freeze.h"
#include "tools/cli/name_arguments.h"

namespace nmraid {
namespace {

struct MarkCall : RequestCall<SnapshotRequest> {
  bool no_freeze = false;
};

Arguments& declare_marks(Arguments& arguments, MarkCall& call) {
  const auto store = [&call](const std::string& word) {
    const WholeName name = name_from(word, NameKind::snapshot);
    if (!call.name.empty() && name.array != call.name) {
      Arguments::refuse(fmt::format("{} is not in the array {}; each array needs its own command",
                                    word, call.name));
    }
    call.name = name.array;
    call.request.names.push_back(name.bare ? "@" + name.within.mark : name.within.text());
  };
  return arguments
      .values("SNAPSHOT", "", store, "Such as tank/web@monday; tank@monday takes every volume")
      .required();
}

std::vector<std::string> devices_to_freeze(const MarkCall& call, const Json& status) {
  std::vector<std::string> devices;
  for (const Json& volume : status.value("volumes", Json())) {
    const std::string start = volume.value("name", "").substr(call.name.size() + 1) + '@';
    const auto is_of_volume = [&](const std::string& name) {
      return name.starts_with('@') || name.starts_with(start);
    };
    if (volume.at("device").is_string() && std::ranges::any_of(call.request.names, is_of_volume)) {
      devices.push_back(volume.at("device"));
    }
  }
  return devices;
}

Result<Json> take_marks(const MarkCall& call) {
  if (call.no_freeze || call.request.bookmark) return ask_patiently(call.name, call.request);
  const Result<Json> status = ask_status(call.name);
  if (!status) return status.error();
  Result<Json> reply = Error();
  const Result<std::vector<std::string>> warnings = while_frozen(
      devices_to_freeze(call, *status), [&] { reply = ask_patiently(call.name, call.request); });
  if (!warnings) return warnings.error();
  if (!reply) return reply;
  for (const std::string& warning : *warnings) (*reply)["warnings"].push_back(warning);
  return reply;
}

Outcome run_marks(const MarkCall& call) {
  const Result<Json> reply = take_marks(call);
  if (!reply) return reply.error();
  std::string text;
  for (const Json& name : reply->at("snapshots")) {
    text += fmt::format("Made the {} {}.\n", call.request.bookmark ? "bookmark" : "snapshot",
                        name.get<std::string>());
  }
  return report_reply(call.name, call.request, *reply, text);
}

std::string describe_hold(const Json& reply) {
  return reply.value("name", "") + (reply.at("held")
                                        ? " is held: nothing destroys it until 'nmraid release'.\n"
                                        : " is not held.\n");
}

template <typename OneRequest>
Action holding(Arguments& arguments) {
  const auto call = std::make_shared<VolumeCall<OneRequest>>();
  call->declare(arguments, NameKind::snapshot);
  return [call](bool) { return submit(call->name, call->request, describe_hold); };
}

std::string describe_rollback(const WholeName& snapshot, const Json& reply) {
  std::string text = fmt::format("{} is back at {}.", reply.value("name", ""), snapshot.text());
  if (reply.at("undo").is_string()) {
    text += " To undo that:\n    nmraid rollback " + reply.value("undo", "");
  }
  return text + '\n';
}

// The daemon answers in parts.
Outcome run_diff(const VolumeCall<DiffRequest>& call) {
  DiffRequest request = call.request;
  RangeSet changed;
  uint64_t size = 0;
  for (bool more = true; more;) {
    const Result<Json> part = ask_patiently(call.name, request);
    if (!part) return part.error();
    if (interrupted()) return fail(Errc::stopping, "interrupted");
    for (const Json& range : part->at("changed")) {
      changed.insert({range.at("offset"), range.at("length")});
    }
    size = part->at("size");
    more = !part->at("next").is_null();
    if (more) request.offset = part->at("next").get<uint64_t>();
  }
  const std::vector<ByteRange> ranges = changed.ranges();
  std::string text;
  for (const ByteRange& range : ranges) text += fmt::format("{} {}\n", range.offset, range.length);
  tell(fmt::format("{} of {} changed, in {}", format_size(total_length(ranges)), format_size(size),
                   counted(ranges.size(), "range")));
  return Report{to_line(Json{{"size", size}, {"changed", ranges_json(ranges)}}), text};
}

}  // namespace

Action snapshot_command(Arguments& arguments) {
  const auto call = std::make_shared<MarkCall>();
  declare_marks(arguments, *call)
      .flag("--no-freeze", call->no_freeze, "Do not freeze the file systems mounted from them");
  return [call](bool) { return run_marks(*call); };
}

Action bookmark_command(Arguments& arguments) {
  const auto call = std::make_shared<MarkCall>();
  call->request.bookmark = true;
  declare_marks(arguments, *call);
  return [call](bool) { return run_marks(*call); };
}

Action hold_command(Arguments& arguments) {
  return holding<HoldRequest>(arguments);
}

Action release_command(Arguments& arguments) {
  return holding<ReleaseRequest>(arguments);
}

Action rollback_command(Arguments& arguments) {
  const auto call = std::make_shared<VolumeCall<RollbackRequest>>();
  call->declare(arguments, NameKind::snapshot)
      .flag("--no-undo", call->request.no_undo, "Keep no snapshot of the present contents");
  return [call](bool) {
    return submit(call->name, call->request,
                  [&](const Json& reply) { return describe_rollback(call->target, reply); });
  };
}

Action diff_command(Arguments& arguments) {
  const auto call = std::make_shared<VolumeCall<DiffRequest>>();
  const auto store_later = [call](const std::string& word) {
    const WholeName later = second_name_from(word, NameKind::snapshot, call->target);
    if (later.within.volume != call->target.within.volume) {
      Arguments::refuse("Both snapshots must be of one volume");
    }
    call->request.until = later.within.mark;
  };
  call->declare(arguments, NameKind::snapshot)
      .value("LATER", "", store_later, "A later snapshot of that volume (default: the present)");
  return [call](bool) { return run_diff(*call); };
}

}  // namespace nmraid
