// `rename`: of an array that is stopped, or of a volume or snapshot of one that runs.

#include <unistd.h>

#include <algorithm>
#include <cstdio>
#include <nlohmann/json.hpp>

#include "array/api/offline.h"
#include "attach/attachment.h"
#include "control/history.h"
#include "format/claim_offset.h"
#include "host/config.h"
#include "host/discovery.h"
#include "host/host_record.h"
#include "host/json.h"
#include "host/member_checks.h"
#include "host/name_lock.h"
#include "host/places.h"
#include "host/refused_start.h"
#include "host/remembered.h"
#include "tools/cli/commands.h"
#include "tools/cli/name_arguments.h"
#include "tools/cli/terminal.h"

namespace nmraid {
namespace {

struct RenameCall {
  std::string name, new_name;
  std::vector<std::string> members;
  TlsOptions tls;
  // Only for a volume or a snapshot.
  std::optional<RenameRequest> within;
};

Error name_taken(const std::string& name) {
  return fail(Errc::refused,
              "this host has an array named {}; pick another name, or retire that array with "
              "'nmraid wipe'",
              name);
}

Status check_names(const RenameCall& call) {
  if (Status valid = check_array_name(call.new_name); !valid) return valid;
  if (call.new_name == call.name) return fail(Errc::invalid, "{} has that name already", call.name);
  if (NameLock::holder(call.new_name)) return name_taken(call.new_name);
  // Members that are named may be those of a namesake. If not, their locks refuse.
  if (NameLock::holder(call.name)) {
    if (!call.members.empty()) return {};
    return fail(Errc::busy, "{0} is running; stop it first with 'nmraid stop {0}'", call.name);
  }
  // The next daemon looks for these by the array's name.
  if (access(run_file(call.name, "cache").c_str(), F_OK) == 0 ||
      !recorded_devices(call.name).empty()) {
    return fail(Errc::busy,
                "the last daemon of {} has left writes or a device behind; start and stop the "
                "array first",
                call.name);
  }
  return {};
}

// After a rename that was cut short, some labels have the one name and the rest the other, and the
// host remembers the old one. So the array is sought under both, to finish or to undo that.
Task<Result<RenameReport>> relabel(EventLoop& loop, const RenameCall& call, DaemonOptions options) {
  const std::string taken_by = recall(call.new_name).uuid;
  const bool undoing = !taken_by.empty() && recall(call.name).uuid.empty();
  const std::string known_as = undoing ? call.new_name : call.name;
  const Result<MemberPaths> found = co_await find_members(loop, known_as, options);
  if (!found) co_return found.error();
  const std::vector<Sighting> sightings = co_await peek_all(loop, options.tls, found->paths);
  const std::string uuid = call.members.empty() ? recall(known_as).uuid : "";
  const auto has_old_name = [&](const Sighting& seen) {
    return seen.report && seen.report->array_name == call.name &&
           seen.report->array_uuid == taken_by;
  };
  if (!taken_by.empty() && std::ranges::none_of(sightings, has_old_name)) {
    co_return name_taken(call.new_name);
  }
  MemberOpener opener(loop, {.claim_offset = kClaimOffset, .tls = options.tls});
  const Result<std::vector<Candidate>> opened =
      co_await open_members(loop, opener, call.name, options.tls, found->paths);
  if (!opened) co_return opened.error();
  const std::vector<Candidate> members =
      co_await leave_out_reused(loop, *opened, options.member_timeout);
  ArrayOptions array{.name = call.name, .uuid = found->uuid, .recall = load_host_record};
  if (array.uuid.empty()) array.uuid = taken_by.empty() ? uuid : taken_by;
  Result<RenameReport> report = co_await rename_array(loop, array, members, call.new_name);
  co_await opener.settle();
  co_return report;
}

void move_history(const std::string& old_name, const std::string& new_name) {
  const std::vector<std::string> from = history_files(old_name);
  const std::vector<std::string> to = history_files(new_name);
  for (size_t i = 0; i < from.size(); ++i) std::rename(from[i].c_str(), to[i].c_str());
}

Outcome run_rename(const RenameCall& call) {
  if (const Status free = check_names(call); !free) return free.error();
  Result<DaemonOptions> options = resolve_options({.name = call.name, .members = call.members});
  if (!options) return options.error();
  options->wait = {};
  if (!call.tls.certificates.empty() || !call.tls.psk_file.empty()) options->tls = call.tls;
  const Result<std::unique_ptr<EventLoop>> loop = EventLoop::create();
  if (!loop) return loop.error();
  const Result<RenameReport> report = (*loop)->run(relabel(**loop, call, *options));
  if (!report) return report.error();

  const bool was_ours = recall(call.name).uuid == report->uuid;
  remember(call.new_name, {report->uuid, report->members});
  for (const std::string& path : report->absent) {
    tell(fmt::format("warning: {} gets the new name when it returns", path));
  }
  std::string text = fmt::format("{0} is now named {1}. Start it with:\n    nmraid start {1}\n",
                                 call.name, call.new_name);
  if (was_ours) {
    move_history(call.name, call.new_name);
    forget_refused_start(call.name);
    text += fmt::format("Update fstab and enabled units, and rename {} if it exists.\n",
                        default_config(call.name));
  }
  record_offline_command(call.new_name, fmt::format("rename {} {}", call.name, call.new_name));
  return Report{
      to_line(Json{{"name", call.new_name}, {"old_name", call.name}, {"uuid", report->uuid}}),
      text};
}

void choose_what_to_rename(RenameCall& call, const WholeName& from) {
  call.name = from.array;
  if (from.bare && !from.is_mark()) return;
  if (!call.members.empty()) Arguments::refuse("Only an array is renamed with its members named");
  const NameKind kind = from.is_mark() ? NameKind::snapshot : NameKind::volume;
  call.within = {from.within.text(), second_name_from(call.new_name, kind, from).within.text()};
}

std::string describe_renaming(const Json& reply) {
  return fmt::format("{} is now named {}.\n", reply.value("old_name", ""), reply.value("name", ""));
}

}  // namespace

Action rename_command(Arguments& arguments) {
  const auto call = std::make_shared<RenameCall>();
  const auto from = std::make_shared<WholeName>();
  const auto store_name = [from](const std::string& word) {
    *from = name_from(word, NameKind::either);
  };
  arguments.value("NAME", "", store_name, "An array, a volume or a snapshot")
      .required()
      .text("NEW_NAME", "", call->new_name, "The name that it gets")
      .required()
      .members(call->members, "Its members, if start would need them too")
      .tls(call->tls)
      .check([call, from] { choose_what_to_rename(*call, *from); });
  return [call](bool) {
    return call->within ? submit(call->name, *call->within, describe_renaming) : run_rename(*call);
  };
}

}  // namespace nmraid
