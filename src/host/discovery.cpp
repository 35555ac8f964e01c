#include "host/discovery.h"

#include <algorithm>
#include <set>

#include "async/sync.h"
#include "base/log.h"
#include "host/places.h"
#include "host/remembered.h"

namespace nmraid {
namespace {

constexpr Duration kPollInterval = std::chrono::milliseconds(500);

void warn_skipped(const std::string& path, const std::string& cause) {
  log_warning("skipping {}: {}", cause.find(path) == std::string::npos ? path : "a member", cause);
}

bool belongs(const Sighting& sighting, const std::string& uuid) {
  return sighting.report && sighting.report->array_uuid == uuid;
}

std::set<std::string> arrays_named(const std::vector<Sighting>& sightings,
                                   const std::string& name) {
  std::set<std::string> uuids;
  for (const Sighting& sighting : sightings) {
    const Result<MemberReport>& report = sighting.report;
    if (report && report->array_name == name) uuids.insert(report->array_uuid);
  }
  // A member that missed a new name makes no namesake. Alone, it leads to the news.
  if (uuids.size() > 1) {
    std::erase_if(uuids, [&](const auto& uuid) { return current_name(sightings, uuid) != name; });
  }
  return uuids;
}

// This array is about to forget such a path, and its owner may know of no other way to it.
void tell_other_arrays(const std::vector<Sighting>& sightings, const Remembered& own) {
  for (const Sighting& sighting : sightings) {
    if (!sighting.report || std::ranges::count(own.members, sighting.path) == 0) continue;
    const MemberReport& report = *sighting.report;
    if (report.array_uuid == own.uuid || !check_array_name(report.array_name)) continue;
    Remembered hint = recall(report.array_name);
    if (hint.uuid != report.array_uuid) continue;
    add_once(hint.members, sighting.path);
    remember(report.array_name, hint);
  }
}

// Whether every member that the newest manifest has in use is there.
bool complete(const std::vector<Sighting>& sightings, const std::string& uuid) {
  const MemberReport* newest = newest_report(sightings, uuid);
  if (newest == nullptr) return false;
  std::set<std::string> present;
  std::set<std::string> log_members_away = newest->view->log_members_in_use;
  for (const Sighting& sighting : sightings) {
    if (!belongs(sighting, uuid)) continue;
    log_members_away.erase(sighting.report->member_uuid);
    const auto& view = sighting.report->view;
    if (view && view->id && view->state != MemberState::spare && view->state != MemberState::log) {
      present.insert(sighting.report->member_uuid);
    }
  }
  return present.size() >= newest->view->active_members && log_members_away.empty();
}

Error none_found(const std::string& name, const Remembered& hint, size_t namesakes) {
  if (namesakes > 0 && !hint.uuid.empty()) {
    return fail(Errc::not_found,
                "found no member of {0} ({1}), only those of another array of that name; check its "
                "disks and servers. 'nmraid scan' lists the other, which starts only with its "
                "members named: nmraid start {0} MEMBER...",
                name, hint.uuid);
  }
  if (namesakes > 1) {
    return fail(Errc::refused,
                "{0} arrays are named '{1}'; tell them apart with 'nmraid scan', and then run "
                "'nmraid start {1} MEMBER...'",
                namesakes, name);
  }
  if (!hint.members.empty()) {
    return fail(Errc::not_found,
                "found no member of {0} where it was last seen; check its disks and servers, or "
                "name their new places: nmraid start {0} MEMBER...",
                name);
  }
  return fail(Errc::not_found,
              "found no member of an array named '{0}'; name them: nmraid start {0} MEMBER...",
              name);
}

Result<MemberPaths> choose(const std::vector<Sighting>& sightings, const std::string& name,
                           const Remembered& hint, const std::string& uuid) {
  MemberPaths found{{}, uuid};
  for (const Sighting& sighting : sightings) {
    if (belongs(sighting, uuid)) {
      found.paths.push_back(sighting.path);
    } else if (std::ranges::count(hint.members, sighting.path) != 0) {
      if (!sighting.report && is_nbd_uri(sighting.path)) found.unreachable.push_back(sighting.path);
      if (!sighting.report && sighting.report.error().code == Errc::timeout)
        found.silent.push_back(sighting.path);
      warn_skipped(sighting.path, sighting.report ? "it belongs to another array"
                                                  : sighting.report.error().message);
    }
  }
  if (found.paths.empty() && found.silent.empty())
    return none_found(name, hint, arrays_named(sightings, name).size());
  return found;
}

Task<> open_into(MemberOpener& opener, std::string path, Result<std::shared_ptr<Device>>& device) {
  device = co_await opener.open(std::move(path));
}

}  // namespace

Task<Result<MemberPaths>> find_members(EventLoop& loop, std::string array_name,
                                       DaemonOptions options) {
  const bool named = !options.members.empty();
  const Remembered hint = named ? Remembered() : recall(array_name);
  const Duration deadline = loop.now() + options.wait;
  std::vector<Sighting> sightings;
  std::string uuid;
  for (bool first = true; !named || loop.now() < deadline; first = false) {
    std::vector<std::string> paths =
        named ? options.members : places_to_look(hint.members, options.search);
    sightings = co_await peek_all(loop, options.tls, std::move(paths));
    // Members go by uuid from here on, since one that was away may have missed a new name.
    const std::set<std::string> namesakes = arrays_named(sightings, array_name);
    uuid = hint.uuid.empty() && namesakes.size() == 1 ? *namesakes.begin() : hint.uuid;
    if (complete(sightings, uuid) || loop.now() >= deadline) break;
    if (first) log_info("waiting for members of {} that are missing", array_name);
    co_await sleep_for(loop, kPollInterval);
  }
  if (named) co_return MemberPaths{options.members, ""};
  tell_other_arrays(sightings, hint);
  co_return choose(sightings, array_name, hint, uuid);
}

Task<std::optional<std::string>> find_member_path(EventLoop& loop, DaemonOptions options,
                                                  std::string member_uuid, std::string last_path) {
  const Result<MemberReport> there = co_await peek_member(loop, options.tls, last_path);
  if (there && there->member_uuid == member_uuid) co_return last_path;
  std::vector<std::string> paths;
  const Runtime::Callback list = [&] { paths = places_to_look({}, options.search); };
  co_await loop.run_blocking(list);
  const std::vector<Sighting> sightings = co_await peek_all(loop, options.tls, std::move(paths));
  for (const Sighting& sighting : sightings) {
    if (sighting.report && sighting.report->member_uuid == member_uuid) co_return sighting.path;
  }
  co_return std::nullopt;
}

Task<Result<std::vector<Candidate>>> open_members(EventLoop& loop, MemberOpener& opener,
                                                  std::string array_name, TlsOptions tls,
                                                  std::vector<std::string> paths,
                                                  std::vector<std::string>* silent) {
  std::vector<std::string> distinct;
  for (const std::string& path : paths) {
    const size_t before = distinct.size();
    add_once(distinct, path);
    if (distinct.size() == before) warn_skipped(path, "it is named twice");
  }
  std::vector<Result<std::shared_ptr<Device>>> devices(distinct.size(), Error());
  TaskGroup opens(loop);
  for (size_t i = 0; i < distinct.size(); ++i)
    opens.start(open_into(opener, distinct[i], devices[i]));
  co_await opens.join();

  std::vector<Candidate> candidates;
  std::optional<Error> failure;
  for (size_t i = 0; i < distinct.size(); ++i) {
    if (devices[i]) {
      candidates.push_back({distinct[i], *devices[i]});
      continue;
    }
    const Error& error = devices[i].error();
    if (error.code == Errc::busy) {
      const Result<MemberReport> report = co_await peek_member(loop, tls, distinct[i]);
      if (report && (array_name.empty() || report->array_name == array_name)) {
        failure = fail(Errc::busy, "{} (it is a member of {})", error.message, report->array_name);
        continue;
      }
    }
    if (error.code == Errc::timeout && silent != nullptr) silent->push_back(distinct[i]);
    warn_skipped(distinct[i], error.message);
  }
  if (candidates.empty() && !failure && (silent == nullptr || silent->empty())) {
    failure = fail(Errc::not_found, "none of the members could be opened");
  }
  if (!failure) co_return candidates;
  for (const Candidate& candidate : candidates) candidate.device->close();
  co_return *failure;
}

}  // namespace nmraid
