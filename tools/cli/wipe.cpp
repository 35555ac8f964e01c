// `wipe`: makes retired members blank, and forgets an array that has none left.

#include <unistd.h>

#include <algorithm>
#include <map>
#include <nlohmann/json.hpp>
#include <set>

#include "base/log.h"
#include "control/history.h"
#include "devices/member_opener.h"
#include "devices/transfer.h"
#include "format/claim_offset.h"
#include "host/host_record.h"
#include "host/margins.h"
#include "host/member_checks.h"
#include "host/places.h"
#include "host/refused_start.h"
#include "host/remembered.h"
#include "host/sightings.h"
#include "tools/cli/commands.h"
#include "tools/cli/connection.h"
#include "tools/cli/member_files.h"

namespace nmraid {
namespace {

struct WipeCall {
  std::vector<std::string> members;
  TlsOptions tls;
  bool force = false;
};

constexpr Duration kWipeFlushTimeout = std::chrono::seconds(60);

struct WipeTarget {
  Candidate disk;
  Result<MemberReport> label = Error{};
  // Otherwise only our labels go, since the rest may be somebody else's.
  bool all_ours = false;
  // Nothing is left on it once it is wiped.
  bool blank = false;
  std::string new_use;
};

// Whether the array counts on this member, and enough members are here to read some of its data.
bool holds_recoverable_data(const std::vector<Sighting>& sightings, const MemberReport& member) {
  const MemberReport* newest = newest_report(sightings, member.array_uuid);
  if (newest == nullptr) return false;
  const std::set<std::string>& seated = newest->view->seated_members;
  std::set<std::string> present;
  for (const Sighting& sighting : sightings) {
    if (sighting.report && seated.contains(sighting.report->member_uuid)) {
      present.insert(sighting.report->member_uuid);
    }
  }
  const bool counted_on = present.contains(member.member_uuid) ||
                          newest->view->log_members_in_use.contains(member.member_uuid);
  return counted_on && present.size() >= newest->view->fewest_to_read;
}

// The member's lock does not stop one who comes by another route.
Status check_not_running(const std::string& path, const MemberReport& label) {
  const std::optional<Json> status = status_if_running(label);
  if (!status) return {};
  for (const Json& member : status->at("members")) {
    const std::string state = member.at("state");
    if (member.value("uuid", "") != label.member_uuid || state == "failed" || state == "missing") {
      continue;
    }
    return fail(Errc::busy,
                "{} is member {} of {}, which is running, or a copy of it; remove the member or "
                "stop the array first",
                path, to_line(member.at("id")), status->value("name", ""));
  }
  return {};
}

// Checks every member before it writes to any.
class Wiping {
 public:
  Wiping(EventLoop& loop, const WipeCall& call)
      : loop_(loop), call_(call), opener_(loop, {.claim_offset = kClaimOffset, .tls = call.tls}) {}

  Task<Outcome> run() {
    const Status wiped = co_await wipe_all();
    for (const WipeTarget& target : targets_) target.disk.device->close();
    co_await opener_.settle();
    if (!wiped) co_return wiped.error();
    std::ranges::for_each(call_.members, reread_partitions);
    co_return report();
  }

 private:
  Task<Status> wipe_all() {
    std::vector<std::string> paths;
    for (const std::string& path : call_.members) add_once(paths, path);
    for (const std::string& path : paths) {
      if (const Status opened = co_await open(path); !opened) co_return opened;
    }
    co_await look_for_the_rest();
    for (const WipeTarget& target : targets_) {
      if (const Status allowed = check(target); !allowed) co_return allowed;
    }
    for (const WipeTarget& target : targets_) {
      if (const Status wiped = co_await wipe(target); !wiped) co_return wiped;
    }
    co_return Status();
  }

  Task<Status> open(std::string path) {
    if (Status full = check_full_path(path); !full) co_return full;
    const Result<Candidate> disk = co_await open_unused(loop_, opener_, path);
    if (!disk) co_return disk.error();
    WipeTarget& target = targets_.emplace_back();
    target.disk = *disk;
    target.label = co_await examine_member(loop_, *disk);
    const DiskContents contents = co_await inspect_contents(loop_, *disk);
    const bool labelled = target.label || target.label.error().code != Errc::not_found;
    if (!labelled && !contents.signature.empty()) {
      co_return fail(Errc::refused,
                     "{} is no member of an array, and holds {}; 'wipefs' erases that", path,
                     contents.signature);
    }
    if (!contents.margins_read && (!labelled || !call_.force)) {
      co_return fail(Errc::refused, "cannot tell what {} holds ({}){}", path,
                     contents.margins_read.error().message,
                     labelled ? "; --force erases only its nmraid labels" : "");
    }
    target.new_use = contents.new_use;
    target.blank = contents.margins_read && contents.new_use.empty();
    target.all_ours = target.blank && (labelled || contents.guard_sector_size);
    co_return Status();
  }

  Task<> look_for_the_rest() {
    std::vector<std::string> paths;
    for (const WipeTarget& target : targets_) {
      sightings_.push_back({target.disk.path, target.label});
      if (!target.label) continue;
      const std::string name = remembered_name(target.label->array_uuid);
      if (name.empty()) continue;
      known_arrays_[name] = target.label->array_uuid;
      for (const std::string& path : recall(name).members) add_once(paths, path);
    }
    paths = places_to_look(paths, default_search_directory());
    std::erase_if(paths, [&](const std::string& path) { return is_target(path); });
    others_ = co_await peek_all(loop_, call_.tls, paths);
    sightings_.insert(sightings_.end(), others_.begin(), others_.end());
  }

  bool is_target(const std::string& path) const {
    return std::ranges::any_of(
        targets_, [&](const WipeTarget& target) { return same_member(target.disk.path, path); });
  }

  Status check(const WipeTarget& target) const {
    const std::string& path = target.disk.path;
    const bool force = call_.force;
    if (!target.label) {
      const Error& error = target.label.error();
      if (error.code == Errc::not_found) return {};
      // Cut short, or of a later release. Any other is no member, or cannot be read.
      if (error.code != Errc::corrupt && error.code != Errc::unsupported) return error;
      if (force) return {};
      return fail(Errc::refused, "{}; --force wipes it all the same", error.message);
    }
    if (Status idle = check_not_running(path, *target.label); !idle) return idle;
    if (force) return {};
    if (!target.new_use.empty()) {
      return fail(Errc::refused, "{} now holds {}; --force erases the old labels, and leaves that",
                  path, target.new_use);
    }
    if (!holds_recoverable_data(sightings_, *target.label)) return {};
    return fail(Errc::refused,
                "{} is a member of {}, whose data can still be recovered; if the array can do "
                "without it, or is not needed, --force wipes it",
                path, target.label->array_name);
  }

  Task<Status> wipe(const WipeTarget& target) {
    const std::shared_ptr<Device> device = target.disk.device;
    int error = 0;
    if (target.all_ours) error = co_await clear_margins(loop_, device, std::nullopt);
    if (!target.all_ours) error = co_await clear_labels(loop_, device);
    if (error == 0) {
      error = co_await transfer(loop_, device, IoKind::flush, 0, Buffer(), kWipeFlushTimeout);
    }
    if (error != 0) co_return errno_error(error, "cannot wipe " + target.disk.path);
    co_return Status();
  }

  // An old disk of an array whose present members are all switched off changes nothing.
  bool update_memory_of(const std::string& name, const std::string& uuid) const {
    Remembered hint = recall(name);
    if (std::erase_if(hint.members, [&](const auto& path) { return is_target(path); }) == 0) {
      return false;
    }
    if (newest_report(others_, uuid) != nullptr || ask_status(name)) {
      remember(name, hint);
      return false;
    }
    forget(name);
    forget_refused_start(name);
    remove_host_record(uuid);
    for (const std::string& file : history_files(name)) unlink(file.c_str());
    return true;
  }

  Report report() const {
    Json wiped = Json::array();
    Json forgotten = Json::array();
    std::string text;
    for (const WipeTarget& target : targets_) {
      put_path(wiped.emplace_back(), "path", target.disk.path);
      text += fmt::format("{} {}.\n", printable(target.disk.path),
                          target.blank ? "is blank" : "has no nmraid label now");
    }
    for (const auto& [name, uuid] : known_arrays_) {
      if (!update_memory_of(name, uuid)) continue;
      forgotten.push_back(name);
      text += fmt::format("This host has forgotten the array {}.\n", printable(name));
    }
    return {to_line(Json{{"wiped", wiped}, {"forgotten", forgotten}}), text};
  }

  EventLoop& loop_;
  const WipeCall& call_;
  MemberOpener opener_;
  std::vector<WipeTarget> targets_;
  // All that this host can see, and the part of it that stays.
  std::vector<Sighting> sightings_, others_;
  // The uuids of the targets' arrays, by the names under which this host remembers them.
  std::map<std::string, std::string> known_arrays_;
};

Outcome run_wipe(const WipeCall& call) {
  const Result<std::unique_ptr<EventLoop>> loop = EventLoop::create();
  if (!loop) return loop.error();
  Wiping wiping(**loop, call);
  return (*loop)->run(wiping.run());
}

}  // namespace

Action wipe_command(Arguments& arguments) {
  const auto call = std::make_shared<WipeCall>();
  arguments.flag("--force", call->force, "Wipe members whose data can still be recovered")
      .targets(call->members, "Files, block devices or NBD URIs")
      .required()
      .tls(call->tls);
  return [call](bool) { return run_wipe(*call); };
}

}  // namespace nmraid
